import type { MessageInitShape } from "@bufbuild/protobuf";
import { AliasType } from "../../../base/kinds.js";
import { type SessionSchema, SessionStatus } from "../../../gen/tdx/volt_api/volt/v1/volt_pb.js";
import type { Reader } from "../../store/table.js";
import type { Identities } from "./identities.js";
import type { SessionRecord, SessionState, Sessions } from "./sessions.js";

export const statusOfState: Record<SessionState, SessionStatus> = {
  pending: SessionStatus.PENDING,
  live: SessionStatus.LIVE,
  expired: SessionStatus.EXPIRED,
  revoked: SessionStatus.REVOKED,
  rejected: SessionStatus.REJECTED,
};

export type SessionInit = MessageInitShape<typeof SessionSchema>;

export function sessionMessage(
  reader: Reader,
  { sessions, identities }: { sessions: Sessions; identities: Identities },
  session: SessionRecord,
): SessionInit {
  const key = { credentialType: AliasType.key, keyFingerprint: session.fingerprint, publicKey: session.publicKeyPem };
  const claims = session.credentials.map(({ content, issuer, types }) => ({
    credentialType: "volt:vc-claim",
    vcId: typeof content.id === "string" ? content.id : "",
    vcJson: JSON.stringify(content),
    vcSubjectId: session.identityId,
    vcIssuerId: issuer,
    vcType: types.join(","),
  }));
  return {
    id: session.id,
    identityDid: session.identityId,
    identityName: identities.find(reader, session.identityId)?.name ?? session.clientName,
    ip: session.address,
    created: BigInt(session.createdMs),
    modified: BigInt(session.modifiedMs),
    expires: BigInt(session.expiresMs),
    origin: session.sessionName,
    status: statusOfState[sessions.stateOf(reader, session)],
    credential: [key, ...claims].map((credential, index) => ({ ...credential, id: index + 1, sessionId: session.id })),
  };
}
