import type { SessionRecord } from "../../core/auth/identity/sessions.js";
import type { FleetParts } from "./parts.js";

/** Another node can check only a key, and could not enforce what narrows a session. */
export function worksAcrossFleet({ lease, bounds }: SessionRecord): boolean {
  return !lease?.tokenHash && !bounds?.scopes.length && !bounds?.networks.length;
}

/** From the fingerprint of each key on which an identity has such a session, to when the last must end, or 0. */
export async function liveKeysOf(parts: FleetParts, did: string): Promise<Record<string, number>> {
  const { store, sessions, identities } = parts;
  const keys: Record<string, number> = {};
  for (const session of identities.isBarred(store, did) ? [] : await sessions.of(store, did)) {
    if (!sessions.isLive(store, session) || !worksAcrossFleet(session)) continue;
    // A lease's own end, or each refresh would have to be sent to every device.
    const ends = sessions.ancestryOf(store, session.id).map(({ lease, expiresMs }) => lease?.endMs ?? expiresMs);
    const endMs = ends.some(Boolean) ? Math.ceil(Math.min(...ends.filter(Boolean))) : 0;
    const earlier = keys[session.fingerprint] ?? endMs;
    keys[session.fingerprint] = earlier && endMs && Math.max(earlier, endMs);
  }
  return keys;
}
