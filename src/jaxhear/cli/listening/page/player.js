// Plays the server's samples as they are. Nothing is kept, so no tab can replay an old sound.

const FADE_SECONDS = 0.008; // Just long enough for a stop not to click.
const otherTabs = new BroadcastChannel("jaxhear-listen");
let context = null;
let playing = null;

/** Make the output ready. Browsers allow this only after a click or a key. */
export async function wake(sampleRate) {
  context ??= new AudioContext({ sampleRate });
  await context.resume();
}

/** Play float32 samples, all the left and then all the right. Resolves when they end or stop. */
export function play(bytes) {
  silence();
  const samples = new Float32Array(bytes);
  const length = samples.length / 2;
  const buffer = context.createBuffer(2, length, context.sampleRate);
  buffer.copyToChannel(samples.subarray(0, length), 0);
  buffer.copyToChannel(samples.subarray(length), 1);
  const source = new AudioBufferSourceNode(context, { buffer });
  const fader = new GainNode(context);
  source.connect(fader).connect(context.destination);
  playing = { source, fader };
  source.start();
  return new Promise((resolve) => source.addEventListener("ended", resolve));
}

export function silence() {
  if (!playing) return;
  const now = context.currentTime;
  playing.fader.gain.setValueAtTime(1, now).linearRampToValueAtTime(0, now + FADE_SECONDS);
  playing.source.stop(now + FADE_SECONDS);
  playing = null;
}

export function silenceOtherTabs() {
  otherTabs.postMessage("stop");
}

export function whenSilencedByAnotherTab(callback) {
  otherTabs.addEventListener("message", callback);
}
