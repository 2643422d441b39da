import { pipeline } from "node:stream/promises";
import { Option } from "commander";
import { Code, hasCode, invalid, quote } from "../../../base/errors.js";
import { hasKind, Kind } from "../../../base/kinds.js";
import type { VoltClient } from "../../../client/client.js";
import { ForwardAPI } from "../../../gen/voltmesh/v1/forward_api_pb.js";
import { parsePort } from "../arguments.js";
import type { CliCommand } from "../command.js";
import { serveLocalPort } from "../local-port.js";
import { emit, emitJson, tell } from "../output.js";

export function addForwardCommands(program: CliCommand): void {
  program
    .command("forward")
    .description("open a loopback port that leads to an exposed service")
    .argument("<service>", "its path, @alias or id, or its name in `voltmesh expose`")
    .option("--port <n>", "the port; 0 takes a free one", parsePort, 0)
    .addOption(
      new Option("--stdio", "make one connection, on stdin and stdout, as ssh's ProxyCommand does").conflicts("port"),
    )
    .clientAction(async ({ client, json }, service: string, { port, stdio }: { port: number; stdio?: boolean }) => {
      const id = await client.resources.idOf(service).catch((error: unknown) => idByName(client, service, error));
      if (stdio) return forwardStdio(client, id);
      await requireExposed(client, id, service);
      await serveLocalPort(
        port,
        (signal) => client.forward(id, { signal }),
        async (address) => {
          if (!json) tell(`This port leads to ${service}, for every program on this machine. Ctrl-C stops it.`);
          await (json ? emitJson({ address }) : emit(`${address}\n`));
        },
      );
    });
}

/** A guest has no path to what is shared with it. */
async function idByName(client: VoltClient, name: string, noSuchPath: unknown): Promise<string> {
  if (!hasCode(noSuchPath, Code.NotFound)) throw noSuchPath;
  const { services } = await client.service(ForwardAPI).listExposed({});
  const ids = services.flatMap(({ resource }) => (resource?.name === name ? resource.id : []));
  if (ids.length > 1) throw invalid(quote(name), `names several services; use an id: ${ids.join(", ")}`);
  return ids[0] ?? Promise.reject(noSuchPath);
}

/** Reports a wrong name early, without making a connection that the service would log or count. */
async function requireExposed(client: VoltClient, id: string, given: string): Promise<void> {
  const resource = await client.resources.get(id).catch((error: Error) => {
    if (!error.message.includes("disable_volt_api")) throw error;
  });
  if (resource && !hasKind(resource.kind, Kind.tcpService))
    throw invalid(given, "is not a TCP service; `voltmesh expose` lists them");
}

/** Ends when the service closes its side, even if stdin is still open. */
async function forwardStdio(client: VoltClient, id: string): Promise<void> {
  const socket = await client.forward(id);
  process.stdin.pipe(socket);
  try {
    await pipeline(socket, process.stdout, { end: false });
  } finally {
    process.stdin.destroy();
  }
}
