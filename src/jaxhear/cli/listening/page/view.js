// Shows the server's state. Nothing here plays or asks for anything.

import { drawAudiogram } from "./audiogram.js";

export const $ = (id) => document.getElementById(id);
export const all = (selector) => [...document.querySelectorAll(selector)];

const TITLES = {
  start: "Fit a hearing aid to your ears",
  right: "Right ear",
  left: "Left ear",
  tune: "Tune the aid",
};
const GO_ON = { right: "Test the right ear", left: "Test the left ear", tune: "Tune the aid", result: "See the result" };
const TONE_HELP =
  "Listen for three short beeps. Many are too soft to hear, and that is expected. " +
  "The next beeps play as soon as you answer.";
const PAIR_HELP =
  "A and B each play the same words soft, normal and loud. Which would you rather hear all day? " +
  "The next pair plays as soon as you answer.";
const HEARD_NOTHING =
  "Nothing seems to have been heard, so nothing is amplified. Check the headphones, or see a doctor.";
const FREE_FIELD =
  "No headphones were named, so typical hearing is that in open air. On audiometric headphones " +
  "a typical ear then reads about 15\u00a0dB of loss at 4\u00a0kHz.";

const isTested = (state) => Object.values(state.ears).some((ear) => ear.answers);
const heardSomething = (state) => Object.values(state.ears).some((ear) => ear.answers && !ear.heard_nothing);
const silentEars = (state) => Object.keys(state.ears).filter((side) => state.ears[side].heard_nothing);
const counted = (number, noun) => `${number} ${noun}${number === 1 ? "" : "s"}`;

function write(texts) {
  for (const [id, text] of Object.entries(texts)) $(id).textContent = text;
}

function sectionOf(state) {
  if (state.step === "start") return "start";
  if (state.question) return "asking";
  return state.step === "result" && isTested(state) ? "result" : "finished";
}

function titleOf(state) {
  if (state.step !== "result") return TITLES[state.step];
  if (!isTested(state)) return "No result yet";
  if (!heardSomething(state)) return "Nothing was heard";
  const [silent] = silentEars(state);
  return silent ? `The ${silent} ear heard nothing` : "Your aid is ready";
}

/** Whether to show the elements that have each value of `data-if`. */
function conditionsOf(state) {
  const { step, ears, question, result, calibration, comparisons } = state;
  return {
    relative: calibration === null,
    calibrated: calibration !== null,
    asking: question,
    answered: step === "tune" ? comparisons.done : ears[step]?.answers,
    speech: result || (step === "tune" && question),
    aid: result,
    silent: silentEars(state).length,
    "right-silent": ears.right.heard_nothing,
    "left-silent": ears.left.heard_nothing,
  };
}

function showQuestion(state) {
  const ear = state.ears[state.step];
  const { done, of, answers = done } = ear ?? state.comparisons;
  Object.assign($("progress"), { max: answers + of - done, value: answers }); // Extra tones move it too.
  $("tone-controls").hidden = !ear;
  $("pair-controls").hidden = Boolean(ear);
  const skipEar = answers ? "End this ear early" : "Skip this ear, and leave it unaided";
  write({
    count: ear ? `${answers} answered` : `Pair ${done + 1} of ${of}`,
    instruction: ear ? TONE_HELP : PAIR_HELP,
    skip: ear ? skipEar : "Finish tuning now",
  });
}

function showFinished(state) {
  const what = state.step === "tune" ? "The tuning" : "This ear";
  const isSilent = state.step === "tune" ? !heardSomething(state) : state.ears[state.step]?.heard_nothing;
  const outcome = isSilent ? HEARD_NOTHING : `${what} is done, and your answers are saved.`;
  write({
    "finished-text": isTested(state) ? outcome : "The aid needs a test of at least one ear first.",
    next: GO_ON[state.next],
  });
}

function describeEar({ answers, done, of, heard_nothing }) {
  if (heard_nothing) return "Nothing was heard, so it is not amplified.";
  if (!answers) return "Not tested, so it is not amplified.";
  return `Fitted from ${counted(answers, "tone")}.${done < of ? " Unfinished, so less sure." : ""}`;
}

function describeTuning({ comparisons, result }) {
  if (!result?.tuning) return "Not tuned.";
  const habit = result.one_sided ? " Nearly all were the same letter, so they may not make it louder." : "";
  return `${counted(comparisons.done, "choice")}. ${result.tuning}${habit}`;
}

function showResult(state) {
  const { ears, result, command, folder } = state;
  const rows = { "Right ear": describeEar(ears.right), "Left ear": describeEar(ears.left), Tuning: describeTuning(state) };
  const item = (name, textContent) => Object.assign(document.createElement(name), { textContent });
  $("summary").replaceChildren(
    ...Object.entries(rows).flatMap(([term, text]) => [item("dt", term), item("dd", text)]),
  );
  const [silent, other] = silentEars(state);
  write({
    explanation: result?.hearing ?? "",
    silent: `No beep seems to have reached ${other ? "either ear" : `the ${silent} ear`}.`,
    folder,
  });
  $("command").replaceChildren(...command.split(/(?<= )/).map((word) => item("span", word))); // It wraps by words.
}

function showSpeech(state) {
  const { turned_down } = state.result ?? state;
  const amount = `${state.result ? "" : "up to "}${turned_down}\u00a0dB`;
  write({
    "turned-down": turned_down ? `Both are turned down by ${amount} to limit the loudness.` : "",
    lost: state.lost_recording ? `${state.lost_recording} is no longer in the folder. Choose it again.` : "",
    recording: `${state.recording}.`,
  });
}

function showScale({ calibration, ceiling, headphones }) {
  write({ scale: `Full scale is ${calibration} dB sound pressure level, and no sound passes ${ceiling} dB.` });
  const named = `The headphones’ reference levels are ${headphones?.replaceAll(",", ", ")}.`;
  const unnamed = calibration === null ? "" : FREE_FIELD;
  for (const element of all(".headphones")) element.textContent = headphones ? named : unnamed;
}

export function showState(state) {
  const section = sectionOf(state);
  for (const id of ["start", "asking", "finished", "result"]) $(id).hidden = id !== section;
  for (const button of all("[data-go]")) {
    button.setAttribute("aria-current", button.dataset.go === state.step ? "step" : "false");
  }
  const conditions = conditionsOf(state);
  for (const element of all("[data-if]")) element.hidden = !conditions[element.dataset.if];
  $("contradicted").hidden = !Object.values(state.ears).some((ear) => ear.contradicted);
  write({
    title: titleOf(state),
    begin: isTested(state) ? "Resume the test" : "Begin the test",
    redo: state.step === "tune" ? "Redo the tuning" : "Redo this ear",
  });
  ({ asking: showQuestion, finished: showFinished, result: showResult })[section]?.(state);
  showSpeech(state);
  showScale(state);
  drawAudiogram($("audiogram"), $("numbers"), state);
}

/** Show what is playing, and whether the question can be answered yet. */
export function showActivity({ cue, remark, playing, early, canAnswer, isBusy }) {
  const status = playing || isBusy ? "" : `${remark} ${cue}`; // A screen reader must not mask a sound.
  write({ cue, remark, status });
  document.body.classList.toggle("playing", Boolean(playing));
  document.body.classList.toggle("busy", isBusy);
  for (const button of all("[data-answer]")) {
    button.setAttribute("aria-disabled", !canAnswer);
    button.classList.toggle("primary", canAnswer);
    button.classList.toggle("early", button.dataset.answer === early);
  }
  for (const button of all('[data-play="tone"], [data-play="A B"]')) {
    button.classList.toggle("primary", !canAnswer && !playing && !isBusy);
  }
  for (const button of all("#result [data-play]")) {
    button.classList.toggle("primary", button.dataset.play === playing);
  }
}

export function showError(message) {
  $("error").hidden = !message;
  write({ error: message });
  if (message) $("error").scrollIntoView({ block: "nearest" });
}
