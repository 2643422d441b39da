import { join } from "node:path";
import type { Duplex } from "node:stream";
import { Code, failedPrecondition, hasCode, invalid, VoltError } from "../../base/errors.js";
import { makeDirectory, replaceFile } from "../../base/fs/disk.js";
import { defaultLimits } from "../../base/limits.js";
import type { ClientConfig } from "../../client/config.js";
import type { DialledSocket } from "../../client/dial.js";
import { each, parsePort } from "./arguments.js";
import type { CliCommand } from "./command.js";
import { serveLocalPort } from "./local-port.js";
import { emit, emitJson, shellWord, tell } from "./output.js";
import { type CommonOptions, findConfig, forNode, openConfig } from "./session.js";
import { readRelayContacts, viaHelp } from "./via.js";

interface ProxyOptions extends CommonOptions {
  readonly port: number;
  readonly via?: string[];
  readonly certs?: string;
}

export function addProxyCommand(program: CliCommand): void {
  program
    .command("proxy")
    .description("open a loopback port on which any gRPC client reaches a relayed node, with TLS from end to end")
    .argument("[node]", "the node's volt.json (default: the configuration's node)")
    .option("--port <n>", "the port; 0 takes a free one", parsePort, 0)
    .option("--via <relay>", `through this relay, instead of the configuration's: ${viaHelp}; repeatable`, each)
    .option("--certs <dir>", "write the configuration's certificate there, as ca.pem, client.crt and client.key")
    .action((node: string | undefined, _options, command: CliCommand) =>
      proxy(node, command.optsWithGlobals<ProxyOptions>()),
    );
}

async function proxy(node: string | undefined, options: ProxyOptions): Promise<void> {
  const [{ transportFor }, { race }] = await Promise.all([
    import("../../client/transport.js"),
    import("../../client/race.js"),
  ]);
  const config = await configFor(node, options);
  const flags =
    options.certs === undefined
      ? "-cacert NODE-CA.pem -cert YOUR.crt -key YOUR.key"
      : await writeCerts(options.certs, config);
  const transport = transportFor(config);
  const open = async (signal?: AbortSignal): Promise<Duplex> => {
    const { socket } = await race({
      dialers: transport.dialers,
      attempt: (dialer, attemptSignal) => dialer.dial(attemptSignal),
      discard: (dialled: DialledSocket) => dialled.socket.destroy(),
      standbyWaitMs: defaultLimits.failoverMs,
      signal,
    });
    return socket;
  };
  try {
    // So that a mistake shows now, and not as another program's "connection reset".
    (await open().catch(node === undefined || options.config ? undefined : explainEphemeralKey)).destroy();
    await serveLocalPort(options.port, open, async (address) => {
      if (options.json) return emitJson({ address });
      tell(`This port leads to ${config.volt.display_name ?? config.volt.id}. Ctrl-C stops it. For example:`);
      tell(`  grpcurl ${flags} ${address} list`);
      await emit(`${address}\n`);
    });
  } finally {
    transport.close();
  }
}

function explainEphemeralKey(error: unknown): never {
  if (!hasCode(error, Code.PermissionDenied) || !error.message.includes("voltmesh approve")) throw error;
  const advice = "give -c a configuration whose key it has enrolled, or --via an invitation to it";
  throw new VoltError(error.code, `the relay is closed, and this command has a new key at each start; ${advice}`);
}

/** The proxy needs no session on the node, only a key to show to a closed relay. */
async function configFor(
  node: string | undefined,
  { config: path, via, node: device }: ProxyOptions,
): Promise<ClientConfig> {
  const [{ readContact, throughRelays }, { generateSigningKey, privateKeyPem }] = await Promise.all([
    import("../../client/config.js"),
    import("../../base/crypto/keys.js"),
  ]);
  if (device && node !== undefined) throw invalid("--node", "cannot go with a node's volt.json");
  const file = node === undefined || path !== undefined ? await openConfig(path ?? findConfig()) : undefined;
  const own = file && (await forNode(file, device)).config;
  const volt = node === undefined ? (own as ClientConfig).volt : (await readContact(node)).volt;
  const credential = own?.volt.id === volt.id ? own.credential : { key: own?.credential?.key };
  return {
    client_name: "proxy",
    ...own,
    credential: { ...credential, key: credential?.key ?? privateKeyPem(generateSigningKey()) },
    volt: via ? throughRelays(volt, await readRelayContacts(via)) : volt,
  };
}

/** Returns grpcurl's flags for them. */
async function writeCerts(folder: string, config: ClientConfig): Promise<string> {
  const [{ privateKeyOf }, { privateKeyPem }] = await Promise.all([
    import("../../client/config.js"),
    import("../../base/crypto/keys.js"),
  ]);
  const cert = config.credential?.cert;
  if (!folder) throw invalid("--certs", "must not be empty");
  if (!cert) throw failedPrecondition("--certs needs a configuration that has joined this node; run `voltmesh auth`");
  const caPath = join(folder, "ca.pem");
  const certPath = join(folder, "client.crt");
  const keyPath = join(folder, "client.key");
  await makeDirectory(folder);
  await Promise.all([
    replaceFile(caPath, config.volt.ca_pem, 0o644),
    replaceFile(certPath, cert, 0o644),
    replaceFile(keyPath, privateKeyPem(privateKeyOf(config)), 0o600),
  ]);
  return `-cacert ${shellWord(caPath)} -cert ${shellWord(certPath)} -key ${shellWord(keyPath)}`;
}
