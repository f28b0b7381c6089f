// Shows the server's state. Nothing here plays or asks for anything.

import { drawAudiogram } from "./audiogram.js";

export const $ = (id) => document.getElementById(id);
export const all = (selector) => [...document.querySelectorAll(selector)];
export const AFTER = { right: "left", left: "tune", tune: "result" };

const TITLES = {
  start: "Fit a hearing aid to your ears",
  right: "Right ear",
  left: "Left ear",
  tune: "Tune the aid",
  result: "Your aid is ready",
};
const GO_ON = { left: "Test the left ear", tune: "Tune the aid", result: "See the result" };
const TONE_HELP =
  "Listen for three short beeps. Many are too soft to hear, and that is expected. " +
  "The next beeps play as soon as you answer.";
const PAIR_HELP =
  "A and B each play the same words soft, normal and loud. Which would you rather hear all day? " +
  "The next pair plays as soon as you answer.";
const HEARD_NOTHING =
  "Nothing seems to have been heard, so there is no gain. Check the headphones, or see a doctor.";

const isTested = (state) => Object.values(state.ears).some((ear) => ear.answers);
const heardSomething = (state) => Object.values(state.ears).some((ear) => ear.answers && !ear.heard_nothing);
const counted = (number, noun) => `${number} ${noun}${number === 1 ? "" : "s"}`;

function write(texts) {
  for (const [id, text] of Object.entries(texts)) $(id).textContent = text;
}

function sectionOf(state) {
  if (state.step === "start") return "start";
  if (state.question) return "asking";
  return state.step === "result" && isTested(state) ? "result" : "finished";
}

/** The step to which the button of a step with no question leads. */
export function nextStep(state) {
  return isTested(state) ? AFTER[state.step] : "right";
}

function showQuestion(state) {
  const ear = state.ears[state.step];
  const { done, of } = ear ?? state.comparisons;
  Object.assign($("progress"), { max: of, value: done });
  $("tone-controls").hidden = !ear;
  $("pair-controls").hidden = Boolean(ear);
  const skipEar = ear?.answers ? "End this ear early" : "Skip this ear: it gets no gain";
  write({
    count: ear ? `${ear.answers} answered` : `Pair ${done + 1} of ${of}`,
    instruction: ear ? TONE_HELP : PAIR_HELP,
    skip: ear ? skipEar : "Finish tuning now",
    recording: `${state.recording}.`,
    "turned-down": state.turned_down
      ? `To stay under the ceiling, A and B are both turned down, by up to ${state.turned_down} dB.`
      : "",
  });
}

function showFinished(state) {
  const what = state.step === "tune" ? "The tuning" : "This ear";
  const isSilent = state.step === "tune" ? !heardSomething(state) : state.ears[state.step]?.heard_nothing;
  const outcome = isSilent ? HEARD_NOTHING : `${what} is done, and your answers are saved.`;
  write({
    "finished-text": isTested(state) ? outcome : "The aid needs a test of at least one ear first.",
    next: GO_ON[nextStep(state)] ?? "Test the right ear",
  });
}

function describeTaste([level, tilt, compression]) {
  const leanings = [
    Math.abs(level) >= 1 && `${level > 0 ? "louder" : "softer"} by ${Math.abs(level).toFixed(0)} dB`,
    Math.abs(tilt) >= 0.6 && (tilt > 0 ? "brighter" : "mellower"),
    Math.abs(compression) >= 0.08 && `${compression > 0 ? "more" : "less"} even in loudness`,
  ].filter(Boolean);
  if (!leanings.length) return "You stayed close to the first setting.";
  return `You lean to a sound that is ${new Intl.ListFormat("en").format(leanings)}.`;
}

function showResult({ ears, comparisons, command, folder }) {
  const describeEar = ({ answers, done, of, heard_nothing }) => {
    if (heard_nothing) return HEARD_NOTHING;
    return answers
      ? `Fitted from ${counted(answers, "tone")}.${done < of ? " Unfinished, so less sure." : ""}`
      : "Not tested, so it gets no gain.";
  };
  const { taste } = ears.right.answers ? ears.right : ears.left;
  const tuning = comparisons.done
    ? `${counted(comparisons.done, "choice")}. ${describeTaste(taste)}`
    : "Not tuned. The gain follows the audiogram alone.";
  const rows = { "Right ear": describeEar(ears.right), "Left ear": describeEar(ears.left), Tuning: tuning };
  const item = (name, textContent) => Object.assign(document.createElement(name), { textContent });
  $("summary").replaceChildren(
    ...Object.entries(rows).flatMap(([term, text]) => [item("dt", term), item("dd", text)]),
  );
  write({ command, folder });
}

export function showState(state) {
  const section = sectionOf(state);
  for (const id of ["start", "asking", "finished", "result"]) $(id).hidden = id !== section;
  for (const button of all("[data-go]")) {
    button.setAttribute("aria-current", button.dataset.go === state.step ? "step" : "false");
  }
  const scale = state.calibration === null ? "relative" : "calibrated";
  for (const element of all("[data-if]")) element.hidden = element.dataset.if !== scale;
  $("contradicted").hidden = !Object.values(state.ears).some((ear) => ear.contradicted);
  write({
    title: state.step === "result" && !heardSomething(state) ? "No result yet" : TITLES[state.step],
    begin: isTested(state) ? "Resume the test" : "Begin the test",
    scale: `Full scale is ${state.calibration} dB sound pressure level, and the ceiling is ${state.ceiling} dB.`,
  });
  ({ asking: showQuestion, finished: showFinished, result: showResult })[section]?.(state);
  drawAudiogram($("audiogram"), $("numbers"), state);
}

/** Show what is playing, and whether the question can be answered yet. */
export function showActivity({ cue, isPlaying, canAnswer, isBusy }) {
  write({ cue, status: isPlaying || isBusy ? "" : cue }); // A screen reader must not mask a sound.
  document.body.classList.toggle("playing", isPlaying);
  for (const button of all("[data-answer]")) {
    button.setAttribute("aria-disabled", !canAnswer);
    button.classList.toggle("primary", canAnswer);
  }
  for (const button of all('[data-play="tone"], [data-play="A B"]')) {
    button.classList.toggle("primary", !canAnswer && !isPlaying && !isBusy);
  }
}

export function showError(message) {
  $("error").hidden = !message;
  write({ error: message });
}
