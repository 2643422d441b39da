import { existsSync } from "node:fs";
import { hostname } from "node:os";
import { setTimeout as sleep } from "node:timers/promises";
import { Option } from "commander";
import {
  Code,
  failedPrecondition,
  hasCode,
  invalid,
  permissionDenied,
  systemCode,
  VoltError,
} from "../../base/errors.js";
import { sessionCode } from "../../base/text.js";
import type { ClientConfig, VoltContact } from "../../client/config.js";
import type { Joined } from "../../client/join.js";
import { VoltAPI } from "../../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import { each } from "./arguments.js";
import type { CliCommand } from "./command.js";
import { emitJson, emitLine, tell } from "./output.js";
import { type CommonOptions, defaultConfigPath, rememberDevices, saveConfig } from "./session.js";
import { readRelayContacts, viaHelp } from "./via.js";

interface AuthOptions extends CommonOptions {
  readonly challenge?: string;
  readonly name?: string;
  readonly via?: string[];
  readonly credential?: string[];
  readonly wait?: boolean;
}

/** A node's contact, and the code or token that admits the caller. */
interface JoinTarget {
  readonly volt: VoltContact;
  readonly code?: string | undefined;
  readonly exchangeToken?: string;
}

const pollMs = 2000;

export function addAuthCommand(program: CliCommand): void {
  program
    .command("auth")
    .description("join a node, and save the key and the session in the client configuration")
    .argument("[node]", "an invitation, or the node's volt.json (default: the configuration's node, to ask again)")
    .addOption(new Option("--challenge <code>", "the node's challenge code").env("VOLTMESH_CHALLENGE"))
    .option("--name <text>", "your name on the node when you first join (default: this machine's host name)")
    .option("--via <relay>", `reach the node through this relay: ${viaHelp}; repeatable`, each)
    .option("--credential <file>", "present this verifiable credential, now and from now on; repeatable", each)
    .option("--wait", "wait until the node's owner has decided")
    .action((node: string | undefined, _options, command: CliCommand) =>
      auth(node, command.optsWithGlobals<AuthOptions>()),
    );
}

async function auth(node: string | undefined, options: AuthOptions): Promise<void> {
  const { config: path = defaultConfigPath, name, via, wait } = options;
  const [{ readConfig, relaysOf, throughRelays }, { join }] = await Promise.all([
    import("../../client/config.js"),
    import("../../client/join.js"),
  ]);
  const existing = existsSync(path) ? await readConfig(path) : undefined;
  if (existing?.login)
    throw new VoltError(
      Code.AlreadyExists,
      `${path} holds a login; run \`voltmesh login\`, or name a new file with -c`,
    );
  const target = await joinTargetFor(node, existing);
  if (target.exchangeToken === "") throw invalid("that invitation", "admits nobody; give it to `voltmesh login`");
  if (existing && existing.volt.id !== target.volt.id)
    throw new VoltError(Code.AlreadyExists, `${path} holds your key for another node; name a new file with -c`);
  const volt = via ? throughRelays(target.volt, await readRelayContacts(via)) : target.volt;
  const code = options.challenge || target.code;
  const credential = {
    ...existing?.credential,
    ...(options.credential && { vc: await readCredentials(options.credential, existing) }),
  };
  const fresh = { ...existing, client_name: name ?? existing?.client_name ?? hostname(), credential, volt };
  // The key is saved first: if it could not be, a one-time code would be spent on a key that is lost.
  const config = credential.key ? fresh : await withNewKey(path, fresh);

  let joined = await join(config, { code, exchangeToken: target.exchangeToken }).catch((error: unknown) => {
    if (!target.exchangeToken || !hasCode(error, Code.PermissionDenied) || !error.message.startsWith("the relay: "))
      throw error;
    throw new VoltError(error.code, `${error.message}; then run this command again, with the same invitation`);
  });
  await saveConfig({ path, config: joined.config });
  const sessionId = joined.config.credential?.session_id;
  if (!joined.approved) {
    const pending = `${code ? "that challenge code did not approve you, so " : ""}your session ${sessionId} waits for the node's owner, who sees the code ${sessionCode(sessionId ?? "")}`;
    if (!wait) throw permissionDenied(`${pending}; once it is approved, run \`voltmesh auth\` again`);
    tell(`Waiting: ${pending}.`);
    // Without the code: asking with a wrong one counts as guessing.
    const unlessBusy = (error: unknown): Joined | Promise<never> =>
      hasCode(error, Code.ResourceExhausted) ? joined : Promise.reject(error);
    while (!joined.approved) joined = await sleep(pollMs).then(() => join(joined.config).catch(unlessBusy));
    await saveConfig({ path, config: joined.config });
  }
  await warnOfUselessCredentials(joined.config);
  for (const { address, exchange_token } of relaysOf(joined.config.volt))
    if (exchange_token)
      tell(`The relay at ${address} has not enrolled you. Run \`voltmesh auth\` again before its invitation expires.`);
  if (joined.config.volt.other_relays?.length) await warnOfUselessRelays(joined.config);
  if (target.exchangeToken) await rememberDevices({ path, config: joined.config });
  const { identity_did = "", session_id } = joined.config.credential ?? {};
  if (options.json) return emitJson({ identity_did, session_id, config: path });
  tell(`Joined ${volt.display_name ?? volt.id}. ${path} holds your key: keep it private.`);
  await emitLine(identity_did);
}

/** Joining used only one relay. A backup relay that would refuse the caller is reported now, not at failover. */
async function warnOfUselessRelays(config: ClientConfig): Promise<void> {
  for (const { address, findings } of await (await import("../../client/examine.js")).examineClient(config)) {
    const failure = findings.find(({ ok }) => !ok);
    if (failure) tell(`One of your relays does not work yet (${address}): ${failure.detail}`);
  }
}

/** The node silently ignores credentials that fail verification. */
async function warnOfUselessCredentials(config: ClientConfig): Promise<void> {
  const { vc = [], session_id: id } = config.credential ?? {};
  if (vc.length === 0) return;
  const client = new (await import("../../client/client.js")).VoltClient(config);
  const { session } = await client
    .service(VoltAPI)
    .getSessions({ id })
    .finally(() => client.close());
  const useless = vc.length - (session[0]?.credential.filter(({ vcJson }) => vcJson).length ?? 0);
  if (useless > 0)
    tell(
      `Of your credentials, ${useless} cannot count: not yours, or not good. \`voltmesh credential verify\` checks one.`,
    );
}

export async function joinTargetFor(node: string | undefined, existing: ClientConfig | undefined): Promise<JoinTarget> {
  const [{ readContact }, { isFleetKey, isInvitation, openInvitation }] = await Promise.all([
    import("../../client/config.js"),
    import("../../client/invitation.js"),
  ]);
  if (node === undefined) {
    if (!existing) throw invalid("an invitation or the node's volt.json", "is required the first time");
    return { volt: existing.volt };
  }
  if (/^eyJ[\w-]{60,}$/.test(node)) throw invalid("the invitation", 'must begin with "volt-invite:"; copy all of it');
  if (isFleetKey(node))
    throw invalid("a fleet key", "enrols a device, with `voltmesh fleet join`; a person needs `voltmesh fleet invite`");
  if (!isInvitation(node)) return readContact(node);
  const { volt, code } = await openInvitation(node);
  return { volt, exchangeToken: code };
}

async function withNewKey(path: string, config: ClientConfig): Promise<ClientConfig> {
  const { generateSigningKey, privateKeyPem } = await import("../../base/crypto/keys.js");
  const keyed = { ...config, credential: { ...config.credential, key: privateKeyPem(generateSigningKey()) } };
  await saveConfig({ path, config: keyed }).catch((error: unknown) => {
    throw failedPrecondition(`cannot write ${path}: ${systemCode(error)}`);
  });
  return keyed;
}

/** The configuration's credentials plus those in `files`, in the JSON form that official clients also store. */
async function readCredentials(
  files: readonly string[],
  existing: ClientConfig | undefined,
): Promise<Record<string, unknown>[]> {
  const { readJsonFile, readTextFile } = await import("../../client/json-file.js");
  const all = new Map((existing?.credential?.vc ?? []).map((vc) => [JSON.stringify(vc), vc]));
  for (const file of files) {
    const text = (await readTextFile(file)).trim();
    const vc = /^[\w.-]+$/.test(text) ? { proof: { type: "JwtProof2020", jwt: text } } : await readJsonFile(file);
    if (typeof vc !== "object" || vc === null || !("proof" in vc)) throw invalid(file, "is not a signed credential");
    all.set(JSON.stringify(vc), vc);
  }
  return [...all.values()];
}
