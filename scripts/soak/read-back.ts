import { setTimeout as sleep } from "node:timers/promises";
import type { VoltClient } from "voltmesh";
import type { Clients } from "./clients.js";
import type { History, Kind, Span } from "./history.js";
import { databaseIds, keysOf, logId, readers, wireId } from "./subjects.js";

const recoveryMs = 60_000;

/** Tries until it works, or a node should long have recovered. */
export async function patiently(attempt: () => Promise<boolean>): Promise<boolean> {
  for (const untilMs = performance.now() + recoveryMs; performance.now() < untilMs; await sleep(100))
    if (await attempt()) return true;
  return false;
}

/** Reads every key, each way in turn. Returns those that could not be read. */
export async function readBack(
  history: History,
  clients: Clients,
  owners: VoltClient[],
  guests: VoltClient[],
  during?: Span,
  retry = patiently,
): Promise<string[]> {
  const keys: { kind: Kind; key: string }[] = [
    ...(["resource", "file", "path", "secret"] as const).flatMap((kind) => keysOf(kind).map((key) => ({ kind, key }))),
    { kind: "message", key: wireId },
    { kind: "append", key: logId },
    ...databaseIds.map((key) => ({ kind: "row" as const, key })),
    ...clients.madeKeys.filter(({ sinceMs }) => sinceMs < (during?.startMs ?? Number.POSITIVE_INFINITY)),
  ];
  const unreadable: string[] = [];
  for (const [index, { kind, key }] of keys.entries()) {
    const client = (kind === "share" ? guests : owners)[index % owners.length] as VoltClient;
    const { length } = history.surprises;
    const read = (): Promise<string[]> => readers[kind](client, key, { signal: AbortSignal.timeout(recoveryMs) });
    const attempt = async (): Promise<boolean> =>
      (await history.read(kind, key, read, during)) || history.surprises.length > length;
    await retry(attempt);
    if (history.reads.at(-1)?.key !== key) unreadable.push(`${key} could not be read`);
  }
  return unreadable;
}
