// What the soak's features have in common.
import { execFile } from "node:child_process";
import { promisify } from "node:util";
import type { VoltClient } from "voltmesh";
import { type Step, within } from "./clients.js";
import type { Cluster } from "./cluster.js";
import type { History } from "./history.js";
import { patiently } from "./read-back.js";
import { cli } from "./server.js";
import { download } from "./subjects.js";

export interface Feature {
  readonly step: Step;
  /** Its step is costly. */
  readonly isSeldom?: boolean;
  /** What is wrong, once the faults are over. */
  verdict(): Promise<string[]>;
}

export interface Stage {
  readonly cluster: Cluster;
  readonly history: History;
  readonly owner: VoltClient;
  /** The owner's configuration, for the command line. */
  readonly config: string;
}

export const voltmesh = (...args: string[]): Promise<unknown> =>
  promisify(execFile)(process.execPath, [cli, ...args], { env: {} });

/** Gives the text once `look` has stopped finding it, or has had time enough. */
export async function untilNone(look: () => Promise<string | false>): Promise<string[]> {
  let wrong: string | false = false;
  await patiently(async () => {
    wrong = await look().catch(String);
    return !wrong;
  });
  return wrong ? [wrong] : [];
}

export async function textAt(client: VoltClient, filePath: string): Promise<string> {
  return String(await download(client, { resourceId: client.identityId, filePath }, within(60_000)));
}

export const putText = (client: VoltClient, filePath: string, text: string): Promise<unknown> =>
  client.files.upload({ resourceId: client.identityId, filePath }, Buffer.from(text), within());
