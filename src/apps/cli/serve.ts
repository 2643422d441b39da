import { existsSync } from "node:fs";
import { delimiter, join, resolve } from "node:path";
import { Option } from "commander";
import { invalid } from "../../base/errors.js";
import { limitsWith } from "../../base/limits.js";
import { printable } from "../../base/text.js";
import type { VoltNode } from "../../server/index.js";
import { each, parseLimit, parsePort } from "./arguments.js";
import type { CliCommand } from "./command.js";
import { readFleetKey } from "./fleet/key-text.js";
import { CertificateFiles } from "./http-certificate.js";
import { emit, emitJson, shellWord, tell } from "./output.js";
import { type PoolFlags, poolIn, poolOptions } from "./pool.js";
import { askSecret, readSecretFile } from "./prompts.js";
import { type CommonOptions, defaultDataDir } from "./session.js";
import { stopSignal } from "./signals.js";
import { readRelay, viaHelp } from "./via.js";

const defaultPort = 50051;
const defaultHttpPort = 8051;
/** As in PATH, but an invitation has a colon of its own. */
const viaSeparator = new RegExp(`(?<!volt-invite)${delimiter}`);

interface ServeOptions extends CommonOptions, PoolFlags {
  readonly data: string;
  readonly host: string;
  readonly port: number;
  readonly httpPort?: number;
  readonly httpCert?: string;
  readonly httpKey?: string;
  readonly httpBehindProxy?: boolean;
  readonly httpProxyFrom?: string[];
  readonly httpOrigin?: string[];
  readonly advertise?: string;
  readonly name?: string;
  readonly challenge?: string;
  readonly enableTerminal?: boolean;
  readonly relay?: boolean;
  readonly relayOpen?: boolean;
  readonly via?: string[];
  readonly fleet?: string;
  readonly trust?: string[];
  readonly limit?: string[];
  readonly certs?: string;
  readonly passphraseFile?: string;
}

export function addServeCommand(program: CliCommand): void {
  const serveCommand = program
    .command("serve")
    .description("run a node; the first start creates it")
    .addOption(envOption("--data <dir>", "the node's folder").default(defaultDataDir))
    .addOption(envOption("--host <host>", "the address to listen on; 0.0.0.0 for all").default("127.0.0.1"))
    .addOption(envOption("--port <n>", "the gRPC port; 0 takes a free one").default(defaultPort).argParser(parsePort))
    .addOption(
      envOption(
        "--http-port <n>",
        `the HTTP port (default: ${defaultHttpPort} beside port ${defaultPort}, else a free one)`,
      ).argParser(parsePort),
    )
    .addOption(
      envOption(
        "--http-cert <file>",
        "serve HTTPS, with this certificate chain in PEM, which is read again when it changes",
      ),
    )
    .addOption(envOption("--http-key <file>", "that certificate's key"))
    .option(
      "--http-behind-proxy",
      "a proxy on this machine ends TLS for the HTTP port (env: VOLTMESH_HTTP_BEHIND_PROXY)",
    )
    .option(
      "--http-proxy-from <network>",
      "such a proxy is there instead; repeatable (env: VOLTMESH_HTTP_PROXY_FROM)",
      each,
    )
    .option(
      "--http-origin <origin>",
      "let that site's pages call the node; repeatable (env: VOLTMESH_HTTP_ORIGIN)",
      each,
    )
    .addOption(envOption("--advertise <host[:port]>", "the address that others dial, if not --host"))
    .addOption(envOption("--name <text>", "the node's name, which it remembers"))
    .addOption(envOption("--challenge <code>", "approve whoever shows this code, as a guest"))
    .option("--enable-terminal", "let `voltmesh shell` run programs as this user (env: VOLTMESH_ENABLE_TERMINAL)")
    .option("--relay", "be a relay for approved sessions (env: VOLTMESH_RELAY)")
    .option("--relay-open", "be a relay for anyone (env: VOLTMESH_RELAY_OPEN)")
    .option("--via <relay>", `attach to this relay: ${viaHelp}; repeatable (env: VOLTMESH_VIA)`, each)
    .addOption(envOption("--fleet <key>", "enrol in a fleet, with a key or a file that holds one; a member ignores it"))
    .option("--trust <did>", "let this operator in, to read every wire; repeatable (env: VOLTMESH_TRUST)", each)
    .option("--limit <name=value>", "change a limit of docs/limits.md; repeatable (env: VOLTMESH_LIMIT)", each)
    .addOption(
      envOption(
        "--certs <dir>",
        "where to write ca.pem, owner.crt and owner.key (default: certs in the node's folder)",
      ),
    )
    .addOption(
      envOption("--passphrase-file <file>", "a file with the passphrase of the node's key; or set VOLTMESH_PASSPHRASE"),
    )
    .action((_options, command: CliCommand) => serve(command.optsWithGlobals<ServeOptions>()));
  for (const [flags, description] of poolOptions) serveCommand.addOption(envOption(flags, description));
}

async function serve(options: ServeOptions): Promise<void> {
  const [{ startNode }, { stderrLog }] = await Promise.all([import("../../server/index.js"), import("./log.js")]);
  for (const flag of ["data", "challenge", "certs"] as const)
    if (options[flag] === "") throw invalid(`--${flag}`, "must not be empty");
  const json = options.json ?? switchedOn("VOLTMESH_JSON");
  const open = options.relayOpen ?? switchedOn("VOLTMESH_RELAY_OPEN");
  const relay = open ? "open" : (options.relay ?? switchedOn("VOLTMESH_RELAY")) ? "closed" : undefined;
  const pool = await poolIn(options);
  // The other members would send it nodes, which it would refuse.
  if (pool && !relay) throw invalid("--pool", "needs --relay or --relay-open, the same on every member");
  const viaFiles = options.via ?? (process.env.VOLTMESH_VIA ?? "").split(viaSeparator).filter(Boolean);
  const proxies = options.httpProxyFrom ?? listIn("VOLTMESH_HTTP_PROXY_FROM");
  const limits = limitsWith(Object.fromEntries((options.limit ?? listIn("VOLTMESH_LIMIT") ?? []).map(parseLimit)));
  const certificateFiles = certificateFilesIn(options);
  const passphraseFile = options.passphraseFile ?? systemdCredential("voltmesh.passphrase");
  const log = stderrLog(json);
  const stopRequested = stopSignal().then(() => exitAfter(limits.maxShutdownMs));
  const node = await startNode({
    dataDir: options.data,
    certsDir: options.certs,
    host: options.host,
    advertise: options.advertise,
    port: options.port,
    httpPort: options.httpPort ?? (options.port === defaultPort ? defaultHttpPort : 0),
    httpTls: await certificateFiles?.read(),
    httpBehindProxy: proxies?.length ? proxies : (options.httpBehindProxy ?? switchedOn("VOLTMESH_HTTP_BEHIND_PROXY")),
    httpOrigins: options.httpOrigin ?? listIn("VOLTMESH_HTTP_ORIGIN"),
    name: options.name,
    challengeCode: options.challenge,
    enableTerminal: options.enableTerminal ?? switchedOn("VOLTMESH_ENABLE_TERMINAL"),
    relay,
    pool,
    trust: options.trust ?? listIn("VOLTMESH_TRUST"),
    fleetKey: options.fleet === undefined ? undefined : await readFleetKey(options.fleet),
    via: await Promise.all(viaFiles.map(readRelay)),
    passphrase: passphraseFile
      ? await readSecretFile(passphraseFile)
      : process.env.VOLTMESH_PASSPHRASE ||
        (process.stdin.isTTY ? () => askSecret("The node's passphrase: ") : undefined),
    privatePaths: [passphraseFile ?? [], options.httpKey ?? []].flat(),
    limits,
    log,
  }).catch((error: unknown) => {
    // The NATS client keeps its socket open to a port that never answered, so the process would not exit.
    if (pool) setTimeout(() => process.exit(1), limits.shutdownGraceMs).unref();
    throw error;
  });
  certificateFiles?.follow(node, log);
  const { id, address, http_address } = node.volt;
  await (json ? emitJson({ id, address, http_address }) : emit(startupBanner(node, options.data)));
  await Promise.race([stopRequested, node.closed]);
  if (!json) tell("Stopping.");
  await node.close();
}

/** Acknowledged writes are on disk, so a kill loses nothing. `process.exit` would wait for a hung disk. */
function exitAfter(ms: number): void {
  setTimeout(() => {
    tell(`voltmesh: the node has not stopped after ${ms} ms (maxShutdownMs), and is cut off`);
    process.kill(process.pid, "SIGKILL");
  }, ms).unref();
}

function certificateFilesIn({ httpCert, httpKey }: ServeOptions): CertificateFiles | undefined {
  if (!httpCert && !httpKey) return undefined;
  if (!httpCert || !httpKey) throw invalid("--http-cert and --http-key", "go together");
  return new CertificateFiles(httpCert, httpKey);
}

/** The path of a credential that systemd has decrypted for this service. */
function systemdCredential(name: string): string | undefined {
  const folder = process.env.CREDENTIALS_DIRECTORY;
  return folder && existsSync(join(folder, name)) ? join(folder, name) : undefined;
}

function listIn(variable: string): string[] | undefined {
  return process.env[variable]?.split(/[\s,]+/).filter(Boolean);
}

function startupBanner({ volt, owner, certsDir, isSealed }: VoltNode, dataDir: string): string {
  const file = (name: string): string => shellWord(resolve(certsDir, name));
  const config = dataDir === defaultDataDir ? "" : ` -c ${shellWord(join(dataDir, "owner.json"))}`;
  const grpcurl = [
    `grpcurl -cacert ${file("ca.pem")}`,
    // grpcurl cannot read an encrypted key.
    isSealed
      ? `-H "volt-token: $(voltmesh token create${config})"`
      : `-cert ${file("owner.crt")} -key ${file("owner.key")}`,
    `-d '${JSON.stringify({ resource_id: volt.id })}'`,
    `${shellWord(owner.volt.address ?? "")} tdx.volt_api.volt.v1.VoltAPI/GetResource`,
  ];
  return [
    `The node "${printable(volt.display_name)}" is running. Ctrl-C stops it.`,
    `  id       ${volt.id}`,
    `  gRPC     ${volt.address}`,
    `  HTTP     ${volt.http_address}`,
    `  contact  ${join(dataDir, "volt.json")} (public: others join with it)`,
    `  owner    ${join(dataDir, "owner.json")} (secret)`,
    "",
    `Open it in a browser with \`voltmesh console${config}\`.`,
    "Call it as its owner:",
    `  ${grpcurl.join(" ")}`,
    "",
  ].join("\n");
}

/** A flag with a value, and its variable. An empty variable counts as not set. */
function envOption(flags: string, description: string): Option {
  const option = new Option(flags, description);
  const variable = `VOLTMESH_${option.name().toUpperCase().replaceAll("-", "_")}`;
  return process.env[variable] === "" ? option : option.env(variable);
}

/** Commander would take any value as true, "false" too. */
function switchedOn(variable: string): boolean {
  const value = process.env[variable]?.trim().toLowerCase() ?? "";
  if (["1", "true", "yes", "on"].includes(value)) return true;
  if (["", "0", "false", "no", "off"].includes(value)) return false;
  throw invalid(variable, "must be true or false");
}
