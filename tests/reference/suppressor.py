"""The default noise suppressor in plain NumPy, a frame at a time. It reads a model's numbers."""

import numpy as np
from scipy.special import expit

PERIODS = np.arange(18, 114) / 8000


def hats(count, places):
    """Linear interpolation from 0, 1, ... count - 1 to `places`."""
    return np.maximum(1 - np.abs(np.clip(places, 0, count - 1) - np.arange(count)[:, None]), 0)


def band_weights(hertz):
    """From bands to bins, and the mean over each band, where an empty one takes the nearest bin."""
    places = 15 * np.log((350 + hertz) / 380) / np.log(7350 / 380)
    spread = hats(max(int(places[-1]) + 1, 16), places)
    average = spread.copy()
    for band, row in enumerate(average):
        row[np.abs(places - band).argmin()] += 1e-6
    return spread, average / average.sum(axis=1, keepdims=True)


def pitch_step(p, now, histogram, excess, hertz, hop):
    """The forward algorithm. Returns the belief, the log-odds of any voice and its mean comb."""
    cycles = np.outer(PERIODS, hertz)
    combs = np.cos(2 * np.pi * cycles) * np.clip(2 * cycles - 0.5, 0, 1) * (hertz < 4000)
    glide = np.exp(-np.minimum(np.abs(np.log(PERIODS[:, None] / PERIODS)) / (0.5 * hop**0.5), 20))
    onsets = p.onset * np.exp(-0.5 * (np.log(PERIODS * p.typical) / p.spread) ** 2)
    prior = p.persistence * (now / glide.sum(axis=1)) @ glide
    prior += onsets * (1 + p.habit_weight * histogram) + 1e-12
    match = combs @ (excess / (1 + excess / p.saturation) / (1 + hertz / p.corner))
    odds = prior * np.exp(p.sharpness * (PERIODS / 0.006) ** p.slope * match)
    now = odds / (1 + odds.sum())
    histogram = now + (histogram - now) * np.exp(-hop / p.habit_time)
    return now, histogram, np.log1p(odds.sum()), now @ combs


def cues_of(level, noise, excess, harmonicity, voicing, memory, age):
    recent, peak, trough, floor, syllable, talker, old_excess, old_voicing, deviation = memory
    ratios = [level - peak + 1, level - noise, noise - level, level - recent, level - trough]
    ratios += [level - floor, peak - floor, syllable - noise, talker - noise]
    ratios += [talker[:16].mean() - noise]
    start = np.full_like(level, 0.15 / (0.15 + age))
    others = np.array([excess, old_excess, harmonicity, voicing, old_voicing, deviation, start])
    return np.vstack([np.log1p(np.logaddexp(0, np.minimum(ratios, 40))) - 0.7, others - 0.3])


def envelope_of(p, cues):
    """In each band: ln(speech / noise), the trust in the noise, and two weights for its bins."""
    band = np.minimum(np.arange(cues.shape[1]), 15)
    local = np.einsum("rck,kb,cb->rb", p.weights, hats(3, band * 2 / 15), cues) + p.bias[:, band]
    presence, regions = expit(local[0]), hats(8, np.arange(16) * 7 / 15)
    features = np.r_[regions @ (presence[:16] - 0.4), regions @ cues[0, :16], cues[13, 0], 1]
    kind = np.exp(p.signatures @ features)
    kind /= kind.sum()
    snr = local[1] + kind @ p.templates[:, band] + p.presence_weights[0] * presence
    rest = local[2:] + (kind @ p.offsets)[:, None] + np.outer(p.presence_weights[1:], expit(snr))
    return np.array([snr, expit(rest[0]), rest[1], rest[2]])


def followed(level, noise, excess, voicing, snr):
    speech = level + 2 * np.log(expit(snr))
    deviation = expit(-snr) * np.minimum((level - noise) ** 2, 4)
    return np.array([level, level, level, level, speech, speech, excess, voicing, deviation])


def suppress(model, powers):
    """The gain, the log-powers of speech and noise, and the free energy of each frame."""
    hertz, hop, n = model.bank.frequencies, model.bank.hop, model.noise
    spread, average = band_weights(hertz)
    snr = noise = trace = np.zeros(len(hertz))
    now = histogram = np.zeros(len(PERIODS))
    age, expected, rows = 0.0, None, []
    for raw in powers:
        energy = 0.0
        if raw.mean() > 1e-20:
            power = raw + 1e-9 * raw.mean()
            level = np.log(average @ power)
            if age == 0:
                noise, variance = level @ spread + n.initial_offset, n.initial_variance
            else:
                energy = -np.log(2 / (np.pi * expected) * (1 + power / expected) ** -3).sum()
                energy *= hop * model.bank.sample_rate / model.bank.frame_size
            ratio = np.clip(power / np.exp(noise), np.exp(-25), np.exp(25))
            excess = np.log1p(ratio)
            now, histogram, odds, comb = pitch_step(model.pitch, now, histogram, excess, hertz, hop)

            bands = level, level - np.log(average @ ratio), np.log1p(average @ excess)
            voicing = np.full_like(level, np.log1p(odds))
            if age == 0:
                memory = followed(*bands, voicing, 0.0)
            cues = cues_of(*bands, average @ (excess * comb), voicing, memory, age)
            envelope = envelope_of(model.envelope, cues)
            target, times = followed(*bands, voicing, envelope[0]), model.followers
            time = np.where(target > memory, times.rise_times[:, None], times.fall_times[:, None])
            memory += np.maximum(1 - np.exp(-hop / time), hop / 2 / (age + hop)) * (target - memory)

            snr, trust, depth, detail = envelope @ spread
            snr = snr + depth * comb + trace + detail * (np.log1p(excess) - bands[2] @ spread)
            share, t = expit(snr), model.trace
            latest = share * (t.presence_weight + t.level_weight * np.log1p(excess))
            trace = latest + (trace - latest) * np.exp(-hop / t.time)
            expected = np.exp(noise) * (1 + share**2 * ratio)

            weight = trust * (1 - n.masking * share) + n.leak + n.fall / (1 + 7 * excess)
            precision = hop * n.precision * weight
            variance = 1 / (1 / (variance + hop * n.drift) + precision)
            noise = noise + variance * precision * (np.log(ratio) + n.skew * excess + n.offset)
            age += hop
        floor = 10 ** (-model.max_attenuation / 20)
        rows.append((floor + (1 - floor) * expit(snr), noise + snr, noise, energy))
    return [np.array(column) for column in zip(*rows, strict=True)]
