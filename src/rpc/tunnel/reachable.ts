import type { KeyObject } from "node:crypto";
import { signText, verifyText } from "../../base/crypto/keys.js";
import type { ConnectHello } from "../../gen/tdx/volt_api/volt/v1/volt_api_pb.js";

/** What a node says of itself when it attaches. */
export type Introduction = Pick<
  ConnectHello,
  "relayId" | "relayName" | "relayDescription" | "relayCaPem" | "relayDiscoverable" | "hasRelay" | "attachmentProof"
>;

/** The nodes that a relay can reach, as it tells the relays that it is attached to itself. */
export interface Reachable {
  ids(): Iterable<string>;
  /** The nodes on the path, ending with the target. Undefined if there is no path. */
  hopsTo(targetId: string): readonly Introduction[] | undefined;
  /** Calls `listener` for each target whose path has changed. Returns a function that unsubscribes. */
  watch(listener: (targetId: string) => void): () => void;
}

const statement = (relayId: string, timeMs: number): string => `voltmesh attachment to ${relayId} at ${timeMs}`;

/** With this a relay can show others that the node did attach to it, and when. */
export function proveAttachment(key: KeyObject, relayId: string, nowMs: number): string {
  const timeMs = Math.floor(nowMs);
  return `${timeMs}.${signText(key, statement(relayId, timeMs))}`;
}

export function provesAttachment(proof: string, publicKey: KeyObject, relayId: string): boolean {
  return verifyText(publicKey, statement(relayId, provenMs(proof)), proof.slice(proof.indexOf(".") + 1));
}

/** The time in a proof, by its node's clock. */
export function provenMs(proof = ""): number {
  return Number(/^\d{1,15}(?=\.)/.exec(proof) ?? 0);
}
