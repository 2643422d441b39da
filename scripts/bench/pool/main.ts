// npm run bench -- pool [PART…] [--json]. docs/performance.md has the method. It exits with 1 if it misses a target.
import { parseArgs } from "node:util";
import { onStage } from "../stage.js";
import { crossing } from "./crossing.js";
import { costs, losses } from "./fleet.js";
import { results } from "./pool.js";
import { wires } from "./wires.js";

const parts = { crossing: () => onStage(crossing), costs: () => onStage(costs), losses, wires: () => onStage(wires) };
const { values, positionals } = parseArgs({ allowPositionals: true, options: { json: { type: "boolean" } } });
if (positionals.some((name) => !(name in parts))) throw new Error(`the parts are ${Object.keys(parts).join(", ")}`);

// Everything is on this machine, where a web proxy could not reach it.
process.env.no_proxy = "*";
setTimeout(() => {
  throw new Error("the benchmark took more than 20 minutes");
}, 20 * 60_000).unref();

for (const [name, part] of Object.entries(parts))
  if (positionals.length === 0 || positionals.includes(name)) await part();
if (values.json) console.log(JSON.stringify(results));
if (results.some(({ met }) => met === false)) process.exitCode = 1;
