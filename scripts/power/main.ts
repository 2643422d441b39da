// npm run power -- [--cuts N] [--seed TEXT] [--plant "does not sync its store"]. It exits with 1 if a promise is broken.
import { randomInt } from "node:crypto";
import { parseArgs } from "node:util";
import { cutPower } from "./run.js";

const { values } = parseArgs({
  options: { cuts: { type: "string" }, seed: { type: "string" }, plant: { type: "string" } },
});
const seed = values.seed ?? String(randomInt(2 ** 31));
const cuts = Number(values.cuts ?? 250);
if (!(Number.isInteger(cuts) && cuts > 0)) throw new Error("--cuts must be a whole number above 0");
console.log(`Seed ${seed}, for ${cuts} cuts.`);
const { acknowledged, events, folders, violations } = await cutPower({ seed, cuts, writes: 500, plant: values.plant });
console.log(
  `${acknowledged} writes were acknowledged, in ${events} calls to the disk. ${folders} folders were started.`,
);
console.log(violations.length > 0 ? `FAILED ${violations.length} times:` : "Each had every acknowledged write.");
for (const text of violations.slice(0, 40)) console.log(`  ${text}`);
if (violations.length > 0) process.exitCode = 1;
