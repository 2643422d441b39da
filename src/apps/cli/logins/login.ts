import { existsSync } from "node:fs";
import { rm } from "node:fs/promises";
import { hostname } from "node:os";
import { resolve } from "node:path";
import { Option } from "commander";
import { Code, failedPrecondition, hasCode, invalid, systemCode, VoltError } from "../../../base/errors.js";
import type { ClientConfig } from "../../../client/config.js";
import type { LoginOptions } from "../../../client/login.js";
import { LoginAPI } from "../../../gen/voltmesh/v1/login_api_pb.js";
import { each, parsePort } from "../arguments.js";
import { joinTargetFor } from "../auth.js";
import type { CliCommand } from "../command.js";
import { emitJson, emitLine, tell } from "../output.js";
import { askSecret } from "../prompts.js";
import { type CommonOptions, defaultConfigPath, saveConfig } from "../session.js";
import { readRelayContacts, viaHelp } from "../via.js";

interface LoginFlags extends CommonOptions {
  readonly user?: string;
  readonly otp?: string;
  readonly oidc?: string | true;
  readonly port: number;
  readonly open: boolean;
  readonly role?: string;
  readonly secretIdFile?: string;
  readonly kubernetes?: string | true;
  readonly token?: boolean;
  readonly via?: string[];
}

const podTokenFile = "/var/run/secrets/kubernetes.io/serviceaccount/token";

export function addLoginCommands(program: CliCommand): void {
  const exclusive = (flags: string, help: string, ...others: string[]): Option =>
    new Option(flags, help).conflicts(others);
  program
    .command("login")
    .description(
      "log in to a node, and save the session in the client configuration; secrets are asked for, or read from stdin",
    )
    .argument("[node]", "the node's volt.json (default: the configuration's node)")
    .addOption(exclusive("--user <name>", "with a password", "oidc", "role", "token"))
    .option("--otp <code>", "and the code from your authenticator app (default: ask)")
    .addOption(exclusive("--oidc [provider]", "in a browser, with an OpenID provider", "role", "token"))
    .option("--port <n>", "where that browser comes back to: http://127.0.0.1:PORT/callback", parsePort, 8250)
    .option("--no-open", "only print the provider's address")
    .addOption(exclusive("--role <role>", "as a workload, with a secret id (env: VOLTMESH_SECRET_ID)", "token"))
    .addOption(
      exclusive("--secret-id-file <file>", "read it from this file, now and whenever the session ends", "kubernetes"),
    )
    .option("--kubernetes [file]", "or with a service account's token, likewise (default: the pod's)")
    .option("--token", "with a token from `voltmesh token create`, on stdin (env: VOLTMESH_TOKEN)")
    .option("--via <relay>", `reach the node through this relay: ${viaHelp}; repeatable`, each)
    .action((node: string | undefined, _options, command: CliCommand) =>
      logIn(node, command.optsWithGlobals<LoginFlags>()),
    );

  program
    .command("logout")
    .description("end the session that `login` gave, and the tokens that it has made, and delete its configuration")
    .clientAction(async ({ client, file: { path, config } }) => {
      await client.service(LoginAPI).logout({});
      // A leftover file would shadow the next configuration. With a relay it stays: a closed one knows its key.
      if (!config.volt.relay) return rm(path);
      await saveConfig({
        path,
        config: { ...config, login: {}, credential: { ...config.credential, token: undefined } },
      });
    });
}

async function logIn(node: string | undefined, flags: LoginFlags): Promise<void> {
  const { config: path = defaultConfigPath } = flags;
  const [{ readConfig, throughRelays }, { login }] = await Promise.all([
    import("../../../client/config.js"),
    import("../../../client/login.js"),
  ]);
  const existing = existsSync(path) ? await readConfig(path) : undefined;
  if (existing && !existing.login)
    throw new VoltError(Code.AlreadyExists, `${path} holds a key that has joined a node; name a new file with -c`);
  const { volt } = await joinTargetFor(node, existing);
  if (existing && existing.volt.id !== volt.id)
    throw new VoltError(Code.AlreadyExists, `${path} is for another node; name a new file with -c`);
  const { generateSigningKey, privateKeyPem } = await import("../../../base/crypto/keys.js");
  const start = {
    client_name: existing?.client_name ?? hostname(),
    // A closed relay knows the caller by this key.
    credential: { key: existing?.credential?.key ?? privateKeyPem(generateSigningKey()) },
    login: {},
    volt: flags.via ? throughRelays(volt, await readRelayContacts(flags.via)) : volt,
  };
  // Save first: if that failed after the login, a secret id would be spent on a session that is lost.
  await saveConfig({ path, config: existing ?? start }).catch((error: unknown) => {
    throw failedPrecondition(`cannot write ${path}: ${systemCode(error)}`);
  });
  const config = await byFlags(start, flags, login).catch(async (error: unknown) => {
    if (!existing && !start.volt.relay) await rm(path);
    throw error;
  });
  await saveConfig({ path, config });
  const { identity_did = "", session_id } = config.credential ?? {};
  if (flags.json) return emitJson({ identity_did, session_id, config: path });
  tell(`Logged in to ${volt.display_name ?? volt.id}. ${path} holds the session: keep it private.`);
  await emitLine(identity_did);
}

/** A password or a secret id that is typed is never saved. */
async function byFlags(
  start: ClientConfig,
  { user: username, otp, oidc, port, open, role, secretIdFile, kubernetes, token }: LoginFlags,
  login: (config: ClientConfig, options?: LoginOptions) => Promise<ClientConfig>,
): Promise<ClientConfig> {
  if ((secretIdFile || kubernetes) && !role) throw invalid("--role", "is required with that");
  if (role && kubernetes)
    return login({ ...start, login: { role, token_file: resolve(kubernetes === true ? podTokenFile : kubernetes) } });
  if (role && secretIdFile) return login({ ...start, login: { role, secret_id_file: resolve(secretIdFile) } });
  if (role) {
    const secret_id = process.env.VOLTMESH_SECRET_ID || (await askSecret("Secret id (or VOLTMESH_SECRET_ID): "));
    return { ...(await login({ ...start, login: { role, secret_id } })), login: {} };
  }
  if (token) {
    const text = process.env.VOLTMESH_TOKEN || (await askSecret("Token (or VOLTMESH_TOKEN): "));
    return login({ ...start, credential: { ...start.credential, token: text.trim() } });
  }
  if (oidc) {
    const { oidcProof } = await import("./callback.js");
    return login(start, { proof: (api) => oidcProof(api, oidc === true ? "" : oidc, port, open) });
  }
  if (!username) throw invalid("one of --user, --oidc, --role and --token", "is required");
  const password = await askSecret("Password: ");
  const withCode = (code: string | undefined): Promise<ClientConfig> =>
    login(start, { proof: () => ({ case: "password", value: { username, password, otp: code } }) });
  return withCode(otp).catch(async (error: unknown) => {
    if (!hasCode(error, Code.FailedPrecondition) || !error.message.startsWith("otp ")) throw error;
    if (!process.stdin.isTTY) throw invalid("--otp", "is required: give the code from your authenticator app");
    return withCode(await askSecret("Code from your authenticator app: "));
  });
}
