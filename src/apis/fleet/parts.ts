import { commonNeeds, type Needs } from "../../core/feature.js";
import type { PeerSession } from "../../core/jobs/peers.js";
import type { RelayPasses } from "../../relay/hub/passes.js";
import type { NodeSigner } from "../../relay/pass.js";
import type { Uplinks } from "../../relay/uplink/uplinks.js";
import type { FleetNodeContact } from "../../rpc/peer-contact.js";

/** What the fleet needs of the client library and the relay, which the server joins together. */
export interface FleetHost {
  readonly signer: NodeSigner;
  readonly uplinks: Uplinks;
  readonly passes: RelayPasses;
  /** The key that the node was started with. */
  readonly startKey: string | undefined;
  /** The node's own API, as its owner. */
  asOwner(): OwnerClient;
  /** Calls another node as this one. It connects on its first call, and again after a failure. */
  dial(contact: FleetNodeContact, sessionId?: string): PeerSession & { close(): void };
  format(kind: "key" | "invitation", controller: FleetNodeContact, code: string): string;
  /** It throws for a damaged key, and dials nothing until `open`. */
  readKey(text: string): { controllerId: string; open(): Promise<{ controller: FleetNodeContact; code: string }> };
}

export interface OwnerClient extends PeerSession {
  readonly files: {
    send(
      target: { resourceId: string; filePath: string },
      source: { size: number; sha256: string; read(offset: number): AsyncIterable<Uint8Array> },
      options: { mode: number | undefined; whole: boolean; signal: AbortSignal },
    ): Promise<unknown>;
    download(
      target: { resourceId: string; filePath: string },
      options: { offset: number; length: number; ifTag: string; signal: AbortSignal },
    ): AsyncIterable<Uint8Array>;
  };
}

declare module "../../core/feature.js" {
  interface Collaborators {
    readonly fleetHost: FleetHost;
  }
}

export const needs = [
  ...commonNeeds,
  "nodeId",
  "ownerId",
  "sessions",
  "identities",
  "admissions",
  "authenticator",
  "authority",
  "authorization",
  "codes",
  "parameters",
  "derivedKeys",
  "openCalls",
  "dispatcher",
  "changed",
  "addresses",
  "folders",
  "peers",
  "pool",
  "fleetHost",
] as const;

export type FleetParts = Needs<typeof needs>;

/** Runs `listener` whenever access may have changed, and every `recheckMs`. */
export function onAccessChange({ sessions, openCalls, teardown }: FleetParts, listener: () => void): void {
  sessions.onChange((tx) => tx.afterCommit(listener));
  teardown.add({ close: openCalls.watch({ checks: [listener], abort: () => {} }) });
}
