// What the buttons and keys do. The server chooses every question and makes every sound.

import * as player from "./player.js";
import { $, all, showActivity, showError, showState } from "./view.js";

const MAX_RECORDING_BYTES = 32e6;
const OUT_OF_DATE = 409;
const DOUBLE_PRESS_MS = 500;

let state = null;
let heard = new Set(); // The sounds of this question that were played to their end.
let playing = null; // The name of the sound that is on its way or playing.
let coming = []; // The names of all the sounds that were last asked for.
let early = null; // An answer that was given during the sound, and counts when that ends.
let answeredAt = -Infinity;
let remark = ""; // What became of the last press, if that is not plain to see.
let isBusy = false; // Whether a new state is on its way.
let stops = 0; // Whatever was asked for before the latest stop must not play.
let queue = Promise.resolve();

const soundsOfQuestion = () => (state.step === "tune" ? ["A", "B"] : ["tone"]);
const canAnswer = () =>
  Boolean(state?.question) && !isBusy && soundsOfQuestion().every((name) => heard.has(name));

function cue() {
  if (isBusy) return "One moment";
  if (playing) return playing.length === 1 ? `This is ${playing}` : "Listen";
  if (!state?.question) return "";
  if (!canAnswer()) return "Press play when ready";
  return state.step === "tune" ? "Which do you prefer?" : "Did you hear the beeps?";
}

function refresh() {
  showActivity({ cue: cue(), remark, playing, early, canAnswer: canAnswer(), isBusy });
}

async function post(path, body) {
  const isFile = body instanceof Blob;
  const response = await fetch(`api/${path}`, {
    method: "POST",
    headers: { "Content-Type": isFile ? "application/octet-stream" : "application/json" },
    body: isFile ? body : JSON.stringify(body),
  }).catch(() => {
    throw new Error("The test is not running. Start it again as you did before: your answers are kept.");
  });
  if (response.ok) return response;
  const { error } = await response.json().catch(() => ({ error: response.statusText }));
  throw Object.assign(new Error(error), { status: response.status });
}

function stop() {
  stops += 1;
  playing = early = null;
  remark = "";
  player.silence();
  refresh();
}

function stopEverywhere() {
  stop();
  player.silenceOtherTabs();
}

function accept(next) {
  const hasMoved = state && (next.step !== state.step || !next.question);
  if (next.question !== state?.question) heard = new Set();
  state = next;
  showState(state);
  if (hasMoved || document.activeElement.hidden) $("title").focus();
}

async function report(error) {
  showError(error.message);
  if (error.status !== OUT_OF_DATE) return;
  heard = new Set();
  await post("state", { step: state.step }).then(async (reply) => accept(await reply.json()), () => {});
}

/** Show the state that `request` brings, after any that is on its way. Resolves to its success. */
function update(request) {
  stop();
  isBusy = true;
  showError("");
  refresh();
  const mine = queue
    .then(async () => accept(await (await request()).json()))
    .then(() => true, (error) => report(error).then(() => false))
    .finally(() => {
      isBusy = queue !== mine;
      refresh();
    });
  return (queue = mine);
}

const go = (step) => update(() => post("state", { step }));

async function play(names) {
  if (isBusy) return;
  stopEverywhere();
  showError("");
  coming = names;
  const turn = stops;
  const { step, question, sample_rate } = state;
  try {
    for (const name of names) {
      playing = name;
      refresh();
      await player.wake(sample_rate);
      if (turn !== stops) return;
      const reply = await post("sound", { step, question: question ?? "", name });
      const bytes = await reply.arrayBuffer();
      if (turn !== stops) return;
      await player.play(bytes);
      if (turn !== stops) return;
      heard.add(name);
    }
  } catch (error) {
    if (turn === stops) await report(error);
  }
  if (turn !== stops) return;
  const given = early;
  stop();
  if (given && canAnswer()) await save(given);
}

function answer(given) {
  if (canAnswer()) return save(given);
  const isBeingAsked = soundsOfQuestion().every((name) => heard.has(name) || coming.includes(name));
  if (playing && isBeingAsked && performance.now() - answeredAt > DOUBLE_PRESS_MS) early = given;
  remark = early ? "Noted. It counts after the sound." : "That did not count. Listen first.";
  refresh();
}

async function save(given) {
  const { step, question } = state;
  answeredAt = performance.now();
  const saving = update(() => post("answer", { step, question, answer: given }));
  const turn = stops;
  if ((await saving) && turn === stops && state.question) await play(soundsOfQuestion());
}

async function undo() {
  const { step } = state; // The revision is read later, as the slip may still be on its way.
  if (!(await update(() => post("undo", { step, revision: state.revision })))) return;
  remark = "Your last answer is undone.";
  refresh();
}

function redo(step) {
  stop();
  const { revision, ears } = state;
  const tuning = ears[step]?.tuned ? ", and the tuning that rests on them" : "";
  const answers = step === "tune" ? "your choices" : `the ${step} ear’s answers${tuning}`;
  if (!isBusy && confirm(`Delete ${answers}, and start again?`)) update(() => post("redo", { step, revision }));
}

function useRecording(file) {
  return update(async () => {
    if (file.size > MAX_RECORDING_BYTES) {
      throw new Error(`${file.name} is over 32 MB. Choose a shorter one, or name it when you start the test.`);
    }
    await post(`recording?name=${encodeURIComponent(file.name)}`, file);
    return post("state", { step: state.step });
  });
}

function pressKey(event) {
  if (event.key === "Escape") return stopEverywhere();
  if (event.repeat || event.ctrlKey || event.metaKey || event.altKey) return;
  const matches = (button) => button.getAttribute("aria-keyshortcuts") === event.key.toUpperCase();
  all("[aria-keyshortcuts]").find((button) => matches(button) && button.offsetParent)?.click();
}

/** The second click of a double click would land on whatever the first one brought up. */
function ignoreSecondClick(event) {
  if (event.detail > 1 && event.target.closest("button")) event.stopPropagation();
}

for (const button of all("[data-go]")) button.onclick = () => go(button.dataset.go);
for (const button of all("[data-play]")) button.onclick = () => play(button.dataset.play.split(" "));
for (const button of all("[data-answer]")) button.onclick = () => answer(button.dataset.answer);
for (const button of all("[data-redo]")) button.onclick = () => redo(button.dataset.redo);
$("stop").onclick = stopEverywhere;
$("voice").onclick = () => play(["voice"]);
$("begin").onclick = () => go(state.resume_at);
$("next").onclick = () => go(state.next);
$("undo").onclick = undo;
$("redo").onclick = () => redo(state.step);
$("skip").onclick = () => isBusy || update(() => post("skip", { step: state.step }));
$("file").onchange = ({ target }) => {
  if (target.files.length) useRecording(target.files[0]);
  target.value = "";
};
document.querySelector("main").addEventListener("click", ignoreSecondClick, { capture: true });
document.addEventListener("keydown", pressKey);
document.addEventListener("visibilitychange", () => document.hidden && stop()); // Escape cannot reach it.
player.whenSilencedByAnotherTab(stop);
go("start");
