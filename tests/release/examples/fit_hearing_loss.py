"""Find the hearing loss that explains a listener's preferred gains, by gradient."""

import numpy as np

import jaxhear
from jaxhear.models.hlc import GainFilter, Preference, PreferenceModel, ZurekDeslogeLoss

rng = np.random.default_rng(0)
levels = rng.uniform(30, 80, (500, 3))  # dB HL, by time and band
listener = GainFilter(ZurekDeslogeLoss(threshold=[30.0, 45.0, 70.0]))
preferred = jaxhear.run(listener, levels)[1].mean + rng.normal(0, 1, levels.shape)

guess = PreferenceModel(GainFilter(ZurekDeslogeLoss(threshold=[40.0, 40.0, 40.0])))
fitted = jaxhear.fit(
    guess,
    Preference(levels, preferred),
    trainable=lambda model: (model.gain_filter.loss.threshold, model.noise_variance),
)
thresholds = fitted.model.gain_filter.loss.threshold
print("Thresholds in dB HL:", thresholds)
