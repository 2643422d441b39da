import { Code, invalid, messageOf, permissionDenied, unavailable, VoltError } from "../../base/errors.js";
import { VoltAPI } from "../../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import { PolicyDecision } from "../../gen/tdx/volt_api/volt/v1/volt_pb.js";
import { LoginAPI } from "../../gen/voltmesh/v1/login_api_pb.js";
import { type CallOptions, type ServiceClient, serviceClient } from "../../rpc/service-client.js";
import { BaseClient } from "../base.js";
import { LeaseKeeper, type LoginProof } from "../lease.js";
import { hashOf, keyIn, newKey, pemOf, publicKeyOf, signText } from "./keys.js";
import { type ClientConfig, type TransportOptions, transportFor, type VoltContact } from "./transport.js";

/** A session on one node, reached directly or through a relay. It connects on its first call, and reconnects. */
export class VoltClient extends BaseClient {
  constructor(config: ClientConfig, options: TransportOptions = {}) {
    const transport = transportFor(config, options);
    super(
      config.login ? new LeaseKeeper(transport, undefined) : transport,
      config.volt.id,
      config.credential?.identity_did ?? "",
      config.home_id,
    );
  }
}

export interface JoinOptions extends CallOptions, TransportOptions {
  /** The node's challenge code. Only a signature of its hash is sent. */
  readonly code?: string | undefined;
  /** An invitation, or a one-time token. */
  readonly exchangeToken?: string | undefined;
}

/** Asks a node for a session, with a new key unless the configuration has one. While it is not approved, join again to ask again. */
export async function join(
  given: ClientConfig,
  options: JoinOptions = {},
): Promise<{ config: ClientConfig; approved: boolean }> {
  const { code, exchangeToken } = options;
  const pem = given.credential?.key || pemOf("private", newKey());
  const key = keyIn("private", pem, "credential.key");
  const transport = transportFor({ ...given, credential: { key: pem } }, options);
  const request = {
    clientIdentifier: { case: "didPublicKey", value: pemOf("public", publicKeyOf(key)) } as const,
    clientName: given.client_name,
    challenge: code && signText(key, /^[\w-]{43}$/.test(code) ? code : hashOf(code)),
    exchangeToken: exchangeToken && codeIn(exchangeToken),
  };
  const { decision, sessionId, identityDid } = await serviceClient(VoltAPI, transport.open)
    .authenticate(request, options)
    .finally(transport.close);
  if (decision === PolicyDecision.DENY) throw permissionDenied("the node turned the request down");
  const credential = { key: pem, session_id: sessionId, identity_did: identityDid };
  return { config: { ...given, credential }, approved: decision === PolicyDecision.PERMIT };
}

/** Logs in, on a new key. `proof` may begin a login first. */
export async function login(
  given: ClientConfig,
  options: CallOptions &
    TransportOptions & { proof(api: ServiceClient<typeof LoginAPI>): LoginProof | Promise<LoginProof> },
): Promise<ClientConfig> {
  const key = newKey();
  return withLoginApi(given.volt, { ...options, key }, async (api) => {
    const request = { proof: await options.proof(api), publicKey: pemOf("public", publicKeyOf(key)) };
    const { lease } = await api.login(request, options);
    const credential = { key: pemOf("private", key), session_id: lease?.sessionId, identity_did: lease?.identityDid };
    return { ...given, login: {}, credential };
  });
}

/** For the methods that come before a login, such as the one that sends the page to an OpenID provider. */
export async function withLoginApi<T>(
  volt: VoltContact,
  { key = newKey(), ...options }: TransportOptions & { readonly key?: Uint8Array },
  work: (api: ServiceClient<typeof LoginAPI>) => Promise<T>,
): Promise<T> {
  const transport = transportFor({ volt, credential: { key: pemOf("private", key) } }, options);
  return work(serviceClient(LoginAPI, transport.open)).finally(transport.close);
}

/** A node's contact, from its HTTP port. It is only as trustworthy as that connection. */
export async function discover(httpAddress: string, { signal }: CallOptions = {}): Promise<VoltContact> {
  if (!/^https?:\/\//.test(httpAddress)) throw invalid("the node's address", 'must begin with "https://" or "http://"');
  try {
    const response = await fetch(`${httpAddress.replace(/\/+$/, "")}/discover`, { signal: signal ?? null });
    if (!response.ok) throw new Error(`its answer was ${response.status}`);
    return { ...((await response.json()) as VoltContact), http_address: httpAddress };
  } catch (error) {
    const advice = "is it running and discoverable, and is this page's origin in its http_origins?";
    throw unavailable(`cannot look up the node at ${httpAddress} (${messageOf(error)}); ${advice}`);
  }
}

function codeIn(token: string): string {
  const [, content] = /^\s*volt-invite:([\w-]+)\s*$/.exec(token) ?? [];
  try {
    return content ? (JSON.parse(atob(content.replaceAll("-", "+").replaceAll("_", "/"))) as { c: string }).c : token;
  } catch {
    throw new VoltError(Code.InvalidArgument, "the invitation is not whole; copy all of it");
  }
}
