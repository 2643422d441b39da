// npm run soak -- [--minutes N] [--seed TEXT] [--gap MS] [--encrypted] [--steady SHARE]. It exits with 1 if a promise is broken.
import { randomInt } from "node:crypto";
import { parseArgs } from "node:util";
import { soak, type Usage } from "./run.js";

const { values } = parseArgs({
  options: {
    minutes: { type: "string" },
    seed: { type: "string" },
    gap: { type: "string" },
    encrypted: { type: "boolean" },
    steady: { type: "string" },
  },
});
const seed = values.seed ?? String(randomInt(2 ** 31));
const minutes = Number(values.minutes ?? 20);
const gapMs = Number(values.gap ?? 1250);
const steadyShare = Number(values.steady ?? 0.5);
if (!(minutes > 0 && gapMs > 0)) throw new Error("--minutes and --gap must be numbers above 0");
if (!(steadyShare > 0 && steadyShare <= 1))
  throw new Error("--steady is the share of the time with no kills, from above 0 to 1");
console.log(`Seed ${seed}, for ${minutes} minutes.`);
const { faults, acknowledged, unanswered, reads, usage, violations } = await soak({
  seed,
  killingMs: 60_000 * minutes * (1 - steadyShare),
  steadyMs: 60_000 * minutes * steadyShare,
  gapMs,
  encrypts: values.encrypted ?? false,
});

console.log(`${Object.values(faults).reduce((sum, count) => sum + count)} faults:`, faults);
console.log(`${acknowledged} writes were acknowledged, and ${unanswered} were not. ${reads} reads were judged.`);

/** The median in each quarter of the steady part. */
function quarters(figureOf: (sample: Usage) => number): number[] {
  return [0, 1, 2, 3].map((quarter) => {
    const some = usage.slice((quarter * usage.length) / 4, ((quarter + 1) * usage.length) / 4).map(figureOf);
    return Math.round(some.sort((a, b) => a - b)[some.length >> 1] ?? 0);
  });
}

violations.usageLevelsOff = [];
for (const server of Object.keys(usage[0] ?? {})) {
  for (const figure of ["memoryMiB", "openFiles"] as const) {
    const medians = quarters((sample) => sample[server]?.[figure] ?? 0);
    console.log(`The ${server}'s ${figure}, by quarter of the steady part: ${medians.join(", ")}`);
    const [, early = 0, , late = 0] = medians;
    if (late > 1.15 * early + 8)
      violations.usageLevelsOff.push(`the ${server}'s ${figure} grew from ${early} to ${late}`);
  }
}
for (const [name, found] of Object.entries(violations)) {
  console.log(found.length > 0 ? `FAILED ${name}, ${found.length} times:` : `ok     ${name}`);
  for (const text of found.slice(0, 10)) console.log(`         ${text}`);
  if (found.length > 0) process.exitCode = 1;
}
