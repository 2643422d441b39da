import { generateSigningKey, privateKeyPem, publicKeyPem } from "../base/crypto/keys.js";
import { invalid } from "../base/errors.js";
import { LoginAPI } from "../gen/voltmesh/v1/login_api_pb.js";
import { type CallOptions, type ServiceClient, serviceClient } from "../rpc/service-client.js";
import { type ClientConfig, parseConfig, privateKeyOf } from "./config.js";
import { withOwnPasses } from "./fleet/contact.js";
import { readTextFile } from "./json-file.js";
import type { LoginProof, Relogin } from "./lease.js";
import { transportFor } from "./transport.js";

export interface LoginOptions extends CallOptions {
  /** For a proof that is given once, in place of what the configuration's `login` holds. It may begin a login first. */
  proof?(api: ServiceClient<typeof LoginAPI>): LoginProof | Promise<LoginProof>;
}

/** Logs in, and gives the configuration with a key and the session. With `credential.token`, it only asks whose that is. */
export async function login(given: ClientConfig, { proof, signal }: LoginOptions = {}): Promise<ClientConfig> {
  const parsed = parseConfig(given);
  const { key = privateKeyPem(generateSigningKey()), token } = parsed.credential ?? {};
  const config = { ...parsed, login: parsed.login ?? {}, credential: { key, token } };
  const transport = transportFor(config);
  try {
    const api = serviceClient(LoginAPI, transport.open);
    const request = proof
      ? { proof: await proof(api), publicKey: publicKeyPem(privateKeyOf(config)) }
      : await reloginOf(config)?.request();
    if (!token === !request)
      throw invalid(
        "login",
        "must have role with secret_id, secret_id_file or token_file; or username with password; or else give credential.token",
      );
    const { lease } = await (request ? api.login(request, { signal }) : api.refreshSession({}, { signal }));
    const credential = { key, token, session_id: lease?.sessionId, identity_did: lease?.identityDid };
    return await withOwnPasses({ ...config, credential }, { signal });
  } finally {
    transport.close();
  }
}

/** Undefined if the configuration holds no proof. A file is read each time, since others renew it. */
export function reloginOf(config: ClientConfig): Relogin | undefined {
  const { role, secret_id, secret_id_file, token_file, username, password } = config.login ?? {};
  async function proof(): Promise<LoginProof> {
    if (!role) return { case: "password", value: { username, password } };
    const value = secret_id ?? (await readTextFile(token_file ?? secret_id_file ?? ""));
    return {
      case: "role",
      value: { role, proof: { case: token_file && !secret_id ? "kubernetesToken" : "secretId", value } },
    };
  }
  if (!(role ? secret_id || secret_id_file || token_file : username && password)) return undefined;
  return { request: async () => ({ proof: await proof(), publicKey: publicKeyPem(privateKeyOf(config)) }) };
}
