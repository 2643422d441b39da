import { spawn } from "node:child_process";
import { once } from "node:events";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { connect } from "mqtt";
import { MessageAPI } from "voltmesh";
import { Link } from "../bench/link.js";
import { freePort } from "../bench/ports.js";
import { within } from "./clients.js";
import { type Feature, type Stage, untilNone, voltmesh } from "./feature.js";
import { patiently } from "./read-back.js";
import { readers } from "./subjects.js";

/** A sensor publishes to a Mosquitto, which the node reaches over a link that fails. */
export async function mqttBridge({ cluster, owner, config }: Stage): Promise<Feature> {
  const port = await freePort();
  const settings = join(cluster.folder, "mosquitto.conf");
  writeFileSync(settings, `listener ${port} 127.0.0.1\nallow_anonymous true\nmax_queued_messages 0\n`);
  const broker = spawn("mosquitto", ["-c", settings], { stdio: "ignore" });
  await once(broker, "spawn");
  cluster.onClose(() => broker.kill("SIGKILL"));
  // It is refused until the broker listens, and then tries again.
  const sensor = connect(`mqtt://127.0.0.1:${port}`, { reconnectPeriod: 100 }).on("error", () => {});
  cluster.onClose(() => sensor.end(true));
  if (!(await patiently(async () => sensor.connected))) throw new Error("Mosquitto did not start");
  const link = await Link.open(`127.0.0.1:${port}`);
  cluster.otherLinks.push(link);
  cluster.onClose(() => link.close());

  await voltmesh("-c", config, "wire", "create", "bridged", "--persist");
  await voltmesh("-c", config, "wire", "bridge", "bridged", `mqtt://${link.address}`, "--topic", "sensor");
  const wireId = await owner.resources.idOf("bridged");
  await patiently(async () => (await owner.service(MessageAPI).getWireInfo({ wireId })).bridges[0]?.connected === true);
  let count = 0;
  return {
    step: () => sensor.publishAsync("sensor", String(++count), { qos: 1 }),
    verdict: () =>
      untilNone(async () => {
        const stored = new Set(await readers.message(owner, wireId, within(60_000)));
        return stored.size !== count && `the wire has ${stored.size} of the broker's ${count} messages`;
      }),
  };
}
