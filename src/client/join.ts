import { challengeAnswer } from "../crypto/challenge.js";
import { generateSigningKey, privateKeyPem, publicKeyPem } from "../crypto/keys.js";
import { Code, VoltError } from "../errors.js";
import { VoltAPI } from "../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import { PolicyDecision } from "../gen/tdx/volt_api/volt/v1/volt_pb.js";
import { type ClientConfig, parseConfig, privateKeyOf } from "./config.js";
import { type CallOptions, serviceClient } from "./service.js";
import { transportFor } from "./transport.js";

export interface JoinOptions extends CallOptions {
  /** The node's challenge code. Only a signature of it is sent. */
  readonly code?: string | undefined;
}

export interface Joined {
  /** The configuration with the key and the session. Keep it, and keep it private. */
  readonly config: ClientConfig;
  /** False while the session waits for approval. Join again with this configuration to ask again. */
  readonly approved: boolean;
}

/** Asks a node for a session, with the configuration's key or a new one. */
export async function join(given: ClientConfig, { code, signal }: JoinOptions = {}): Promise<Joined> {
  const config = parseConfig(given);
  const credential = { ...config.credential, key: config.credential?.key || privateKeyPem(generateSigningKey()) };
  const key = privateKeyOf({ ...config, credential });
  const challenge = code ?? credential.challenge_code;
  const transport = transportFor({ ...config, credential: { key: credential.key } });
  try {
    const { decision, sessionId, identityDid, cert, chain } = await serviceClient(VoltAPI, transport.open).authenticate(
      {
        clientIdentifier: { case: "didPublicKey", value: publicKeyPem(key) },
        clientName: config.client_name,
        challenge: challenge && challengeAnswer(challenge, key),
      },
      { signal },
    );
    if (decision === PolicyDecision.DENY)
      throw new VoltError(Code.PermissionDenied, "the node turned the request down");
    return {
      config: {
        ...config,
        credential: {
          ...credential,
          session_id: sessionId,
          identity_did: identityDid,
          cert: cert || undefined,
          ca: chain,
        },
      },
      approved: decision === PolicyDecision.PERMIT,
    };
  } finally {
    transport.close();
  }
}
