import type { KeyObject } from "node:crypto";
import type { MessageInitShape } from "@bufbuild/protobuf";
import { untilAborted } from "../base/async/abort.js";
import { challengeAnswer } from "../base/crypto/challenge.js";
import { generateSigningKey, privateKeyPem, publicKeyPem, signText } from "../base/crypto/keys.js";
import { Code, hasCode, invalid, permissionDenied } from "../base/errors.js";
import { defaultLimits } from "../base/limits.js";
import { type AuthenticateRequestSchema, VoltAPI } from "../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import { PolicyDecision } from "../gen/tdx/volt_api/volt/v1/volt_pb.js";
import { type CallOptions, serviceClient } from "../rpc/service-client.js";
import {
  type ClientConfig,
  parseConfig,
  privateKeyOf,
  type RelayContact,
  relayAddressOf,
  relayContactsOf,
  throughRelays,
  type VoltContact,
} from "./config.js";
import { withOwnPasses } from "./fleet/contact.js";
import { codeOf, isInvitation } from "./invitation.js";
import { RelayClient } from "./relay-client.js";
import { transportFor } from "./transport.js";

export interface JoinOptions extends CallOptions {
  /** The node's challenge code. Only a signature of its hash is sent. */
  readonly code?: string | undefined;
  /** An invitation, its code, or a one-time token. */
  readonly exchangeToken?: string | undefined;
}

export interface Joined {
  /** The configuration with the key and the session. Keep it, and keep it private. */
  readonly config: ClientConfig;
  /** False while the session waits for approval. Join again with this configuration to ask again. */
  readonly approved: boolean;
}

/** Asks a node for a session, or for a fresh certificate on one. It presents the credentials in `credential.vc`. */
export async function join(given: ClientConfig, { code, exchangeToken, signal }: JoinOptions = {}): Promise<Joined> {
  const config = parseConfig(given);
  const credential = { ...config.credential, key: config.credential?.key || privateKeyPem(generateSigningKey()) };
  const key = privateKeyOf({ ...config, credential });
  const challenge = code ?? credential.challenge_code;
  const request = {
    clientName: config.client_name,
    challenge: challenge && challengeAnswer(challenge, key),
    exchangeToken: exchangeToken && isInvitation(exchangeToken) ? codeOf(exchangeToken) : exchangeToken,
    verifiablePresentation: presentationOf(credential.vc ?? [], key),
  };
  const transport = transportFor({ ...config, credential: { key: credential.key } });
  const api = serviceClient(VoltAPI, transport.open);
  const byKey = (): ReturnType<typeof api.authenticate> =>
    api.authenticate({ ...request, clientIdentifier: { case: "didPublicKey", value: publicKeyPem(key) } }, { signal });
  try {
    const did = credential.identity_did;
    // A node forgets a DID that it never approved.
    const { decision, sessionId, identityDid, cert, chain } = await (did
      ? api
          .authenticate({ ...request, clientIdentifier: { case: "did", value: did } }, { signal })
          .catch((error: unknown) => (hasCode(error, Code.NotFound) ? byKey() : Promise.reject(error)))
      : byKey());
    if (decision === PolicyDecision.DENY)
      throw permissionDenied(
        "the node turned the request down; if you were revoked, its owner must approve your session again",
      );
    const session = { session_id: sessionId, identity_did: identityDid, cert: cert || undefined, ca: chain };
    const joined = { ...config, credential: { ...credential, ...session }, volt: await enrolled(config, key, signal) };
    const approved = decision === PolicyDecision.PERMIT;
    return { config: approved ? await withOwnPasses(joined, { signal }) : joined, approved };
  } finally {
    transport.close();
  }
}

/** Uses each relay's invitation now, since one that is first needed when another relay fails may have expired by then. */
async function enrolled(
  { volt, client_name: name = "" }: ClientConfig,
  key: KeyObject,
  signal = new AbortController().signal,
): Promise<VoltContact> {
  async function enrol(relay: RelayContact): Promise<RelayContact> {
    const { exchange_token, ...rest } = relay;
    if (!exchange_token) return relay;
    const client = new RelayClient(relayAddressOf(relay), { key, name, limits: defaultLimits, now: Date.now });
    const contact = client.enrol().then(
      () => rest,
      () => relay,
    );
    return untilAborted(signal, contact).finally(() => client.close());
  }
  const relays = relayContactsOf(volt);
  return relays.some((relay) => relay.exchange_token)
    ? throughRelays(volt, await Promise.all(relays.map(enrol)))
    : volt;
}

function presentationOf(
  credentials: readonly object[],
  key: KeyObject,
): MessageInitShape<typeof AuthenticateRequestSchema>["verifiablePresentation"] {
  if (credentials.length === 0) return [];
  // A credential comes from someone else. If it had keys in it, our signature would make it our DID document.
  if (credentials.some((each) => "verificationMethod" in each))
    throw invalid("credential.vc", "holds a DID document, not a credential");
  const credential = credentials.map((each) => JSON.stringify(each));
  return [{ credential, signature: signText(key, credential.join("")) }];
}
