// A relay with 2,000 nodes.
import { setTimeout as sleep } from "node:timers/promises";
import { MeshAPI } from "voltmesh";
import type { Uplink } from "#built/relay/uplink/uplink.js";
import { uplinkTo } from "../bare-uplink.js";
import { memoryMiB, type Process, timedMs } from "../stage.js";
import { check, inFlight, type Workload } from "./workload.js";

export const fleet: Workload = {
  peer: "",
  maxRounds: 3,
  rows: {
    memory: { work: "A relay's memory for each of 2,000 nodes", unit: "KiB", must: 200, ceiling: true, absolute: true },
    back: { work: "All 2,000 are back after its restart", unit: "s", must: 10, ceiling: true, absolute: true },
  },
  async ours(stage, size) {
    let relay = await stage.serve(["--relay-open"]);
    const count = size(2000);
    const { id, ca_pem } = relay.owner.volt;
    const { address } = relay;
    const uplinks: Uplink[] = [];
    stage.onClose(() => Promise.all(uplinks.map((uplink) => uplink.close())));
    const emptyMiB = memoryMiB(relay, "VmRSS");
    await inFlight(16, count, async () => {
      const uplink = await uplinkTo({ id, ca_pem, address });
      uplinks.push(uplink);
      await uplink.attached();
    });
    const attachedTo = async ({ owner }: Process): Promise<number> =>
      (await stage.client(owner).service(MeshAPI).getStatus({})).nodes.length;
    return async () => {
      const backMs = await timedMs(async () => {
        relay = await stage.restart(relay, ["--port", address.split(":")[1] ?? ""]);
        while (uplinks.some(({ attachment }) => !attachment)) await sleep(100);
      });
      // Long enough for each node to have pinged.
      await sleep(size(10_000));
      const memory = (1024 * (memoryMiB(relay, "VmRSS") - emptyMiB)) / count;
      check((await attachedTo(relay)) === count, "the number of attached nodes");
      return { memory, back: backMs / 1000 };
    };
  },
};
