import type { KeyObject } from "node:crypto";
import { fingerprintOf, parsePublicKey } from "../../base/crypto/keys.js";
import { permissionDenied } from "../../base/errors.js";
import type { SessionRecord } from "../../core/auth/identity/sessions.js";
import { FleetDeviceAPI } from "../../gen/voltmesh/v1/fleet_device_api_pb.js";
import { type Route, unary } from "../../rpc/route.js";
import type { FleetParts } from "./parts.js";

/** Someone who has proved a key, and asks for a session as a member of the fleet. */
export interface FleetApplicant {
  readonly did: string;
  readonly key: KeyObject;
  readonly fingerprint: string;
  readonly address: string;
}

/** Gives the applicant's session, or undefined if it does not know that identity with that key. */
export type SessionOpener = (applicant: FleetApplicant) => Promise<SessionRecord | undefined>;

export function sessionRoute(parts: FleetParts, openers: readonly SessionOpener[]): Route {
  const { authenticator, authority, limits, now } = parts;
  return unary(FleetDeviceAPI.method.openFleetSession, { access: "anyone" }, async (request, { credentials }) => {
    const key = authenticator.provenKey(credentials, [parsePublicKey(request.publicKey, "public_key")]);
    const applicant = { did: request.identityId, key, fingerprint: fingerprintOf(key), address: credentials.address };
    for (const open of openers) {
      const session = await open(applicant);
      if (!session) continue;
      const certificate = { sessionId: session.id, publicKey: key, host: "", mayServe: false };
      const cert = await authority.issueClient({ ...certificate, expiresMs: now() + limits.certificateLifeMs });
      return { sessionId: session.id, cert };
    }
    throw permissionDenied("no fleet rule that this node holds lets you in with this key");
  });
}
