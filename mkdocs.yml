# `make docs` has website/ gather the pages in build/manual, from which Zensical builds site/.
site_name: jaxhear
site_description: Differentiable Bayesian signal processing for hearing aids, in JAX.
copyright: Research software, not a medical device.
docs_dir: build/manual
site_dir: site

nav:
  - Home: index.md
  - Tutorials:
      - tutorials/listener.md
      - tutorials/free_energy.md
      - tutorials/graph.md
      - tutorials/own_filter.md
      - tutorials/many_listeners.md
      - tutorials/gradient.md
      - Examples: examples/index.md
  - Models:
      - graph.md
      - listener.md
      - hlc.md
      - ear.md
      - indices.md
      - tvar.md
      - arkalman.md
      - logpower.md
      - denoiser.md
      - feedback.md
      - loco.md
      - scene.md
      - aid.md
      - binaural.md
      - "*.md" # any page that is not named here
  - Guides:
      - commands.md
      - listen.md
      - live.md
      - evidence.md
      - scale.md
      - audio.md
      - formats.md
  - Reference:
      - api.md
      - reference/jaxhear.md
      - reference/jaxhear.*.md
      - reference/results.md
  - About:
      - architecture.md
      - speed.md
      - stability.md
      - data.md
      - references.md

theme:
  font: false # The site asks no other host for anything.
  favicon: assets/icon.svg
  icon:
    logo: lucide/ear
  features:
    - content.code.copy
    - navigation.footer
    - navigation.tabs
    - navigation.top
    - toc.follow
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      toggle: { icon: lucide/moon, name: Use dark colours }
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      toggle: { icon: lucide/sun, name: Use light colours }

extra_css: [assets/manual.css]
extra:
  generator: false
  polyfills: [assets/iframe-worker.js] # Under this name it replaces a script from another host.

markdown_extensions:
  - attr_list
  - md_in_html
  - tables
  - toc: { permalink: true, toc_depth: 3 }
  - pymdownx.arithmatex: { generic: true, inline_syntax: [dollar], block_syntax: [dollar] }
  - pymdownx.highlight: { pygments_lang_class: true }
  - pymdownx.superfences
  - website.equations

plugins:
  - search
  - offline
  - literate-nav
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            extensions: [website/docstrings.py]
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
              warn_missing_types: false
              warn_unknown_params: false # Several arguments may share a line.
            docstring_section_style: list
            filters: ["!^_"]
            group_by_category: false
            line_length: 80
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            show_symbol_type_heading: true
