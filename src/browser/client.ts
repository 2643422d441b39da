import { BaseClient } from "../client/base.js";
import { type CallOptions, serviceClient } from "../client/service.js";
import { Code, messageOf, VoltError } from "../errors.js";
import { VoltAPI } from "../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import { PolicyDecision } from "../gen/tdx/volt_api/volt/v1/volt_pb.js";
import { hashOf, keyIn, newKey, pemOf, publicKeyOf, signText } from "./keys.js";
import { type ClientConfig, type TransportOptions, transportFor, type VoltContact } from "./transport.js";

/** A session on one node, reached directly or through a relay. It connects on its first call, and again after a break. */
export class VoltClient extends BaseClient {
  constructor(config: ClientConfig, options: TransportOptions = {}) {
    super(transportFor(config, options), config.volt.id, config.credential?.identity_did ?? "");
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
  if (decision === PolicyDecision.DENY) throw new VoltError(Code.PermissionDenied, "the node turned the request down");
  const credential = { key: pem, session_id: sessionId, identity_did: identityDid };
  return { config: { ...given, credential }, approved: decision === PolicyDecision.PERMIT };
}

/** A node's contact, from its HTTP port. It is as trustworthy as the way there. */
export async function discover(httpAddress: string, { signal }: CallOptions = {}): Promise<VoltContact> {
  try {
    const response = await fetch(`${httpAddress.replace(/\/+$/, "")}/discover`, { signal: signal ?? null });
    if (!response.ok) throw new Error(`its answer was ${response.status}`);
    return { ...((await response.json()) as VoltContact), http_address: httpAddress };
  } catch (error) {
    const advice = "is it running and discoverable, and is this page's origin in its http_origins?";
    throw new VoltError(Code.Unavailable, `cannot look up the node at ${httpAddress} (${messageOf(error)}); ${advice}`);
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
