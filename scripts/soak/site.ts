import { mkdirSync, renameSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { within } from "./clients.js";
import { type Feature, type Stage, untilNone, voltmesh } from "./feature.js";
import { contentFor, valueIn } from "./subjects.js";

/** What a visitor may be told while something is wrong. */
const honestStatuses = [502, 503, 504];

/** The relay shows a folder of the node, in which a page is replaced while it is visited. The node must have joined the relay. */
export async function site({ cluster, owner, config }: Stage): Promise<Feature> {
  const { relay } = cluster;
  const folder = join(cluster.folder, "site");
  const asRelayOwner = ["-c", join(relay.dataDir, "owner.json")];
  const privilege = ["--action", "api-call", "--extra", "volt:save-http-forwarder"];
  const wrong: string[] = [];
  let count = 0;
  function replacePage(): void {
    writeFileSync(`${folder}.part`, contentFor(String(++count)));
    renameSync(`${folder}.part`, join(folder, "index.html"));
  }
  mkdirSync(folder);
  replacePage();
  await voltmesh(...asRelayOwner, "settings", "enable_http_forwarding=true");
  await voltmesh(...asRelayOwner, "share", "/", owner.nodeId, ...privilege);
  await voltmesh("-c", config, "publish", folder, "--path", "/site", "--relay", relay.owner.volt.id);

  /** Undefined unless a whole page has arrived. */
  async function visit(): Promise<Buffer | undefined> {
    const answer = await fetch(`${relay.owner.volt.http_address}/site/`, within()).catch(() => undefined);
    const body = await answer?.arrayBuffer().then(Buffer.from<ArrayBuffer>, () => undefined);
    if (!answer || !body || honestStatuses.includes(answer.status)) return undefined;
    if (answer.status !== 200) wrong.push(`a visitor got ${answer.status}: ${body.toString("utf8", 0, 200)}`);
    else if (!body.equals(contentFor(valueIn(body)))) wrong.push("a visitor got a torn page");
    return body;
  }
  return {
    async step(_client, dice) {
      await Promise.all([visit(), sleep(dice.between(0, 30)).then(replacePage)]);
    },
    async verdict() {
      const isCurrent = async (): Promise<unknown> => (await visit())?.equals(contentFor(String(count)));
      return [...(await untilNone(async () => !(await isCurrent()) && "the site is away or stale")), ...wrong];
    },
  };
}
