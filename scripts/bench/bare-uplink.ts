import type { KeyObject } from "node:crypto";
import { pino } from "pino";
import type { RelayContact } from "voltmesh";
import { Authority } from "#built/base/crypto/authority.js";
import { deriveDid } from "#built/base/crypto/did.js";
import { generateSigningKey } from "#built/base/crypto/keys.js";
import { defaultLimits } from "#built/base/limits.js";
import { defaultSettings, type UplinkTarget } from "#built/relay/uplink/settings.js";
import { Uplink } from "#built/relay/uplink/uplink.js";

const log = pino({ enabled: false });

export interface Identity {
  readonly id: string;
  readonly key: KeyObject;
  readonly caPem: string;
}

/** What a node makes at its first start. */
export async function newIdentity(): Promise<Identity> {
  const key = generateSigningKey();
  const id = deriveDid(key);
  return { id, key, caPem: (await Authority.open(id, key, undefined)).certPem };
}

/** A real uplink, with its own key and connection, of a node that has no store and no ports. */
export async function uplinkTo(relay: RelayContact & { id: string }, identity?: Identity): Promise<Uplink> {
  const { id: nodeId, key: signingKey, caPem: relayCaPem } = identity ?? (await newIdentity());
  const target = {
    nodeId,
    signingKey,
    limits: defaultLimits,
    now: Date.now,
    introduce: () => ({
      relayId: nodeId,
      relayCaPem,
      relayName: "node",
      relayDescription: "",
      relayDiscoverable: true,
      hasRelay: false,
    }),
    behind: { ids: () => [], hopsTo: () => undefined, watch: () => () => {} },
  } satisfies Partial<UplinkTarget>;
  return new Uplink(defaultSettings(relay), {
    target: target as unknown as UplinkTarget,
    log,
    store: { get: () => undefined, write: () => Promise.reject(new Error("it has no store")) },
    changed() {},
    async whileAttached() {},
  });
}
