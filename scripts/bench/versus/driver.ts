// Runs one contender, a round each time that main.ts asks.
import { on, once } from "node:events";
import { onStage } from "../stage.js";
import type { Contender } from "./workload.js";
import { workloads } from "./workloads.js";

const [name = "", side, tiny] = process.argv.slice(2);
const contender = (await workloads[name]?.())?.[side === "theirs" ? side : "ours"] as Contender;
const asked = on(process, "message");
const over = once(process, "disconnect");

await onStage(async (stage) => {
  async function serve(): Promise<void> {
    const round = await contender(stage, (full) => (tiny ? Math.ceil(full / 200) : full));
    process.send?.({});
    for await (const _ of asked) process.send?.(await round());
  }
  await Promise.race([serve(), over]);
}, side === "encrypted");
process.exit();
