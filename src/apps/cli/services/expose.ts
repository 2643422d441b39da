import { Code, hasCode, invalid, quote } from "../../../base/errors.js";
import { hasKind, Kind } from "../../../base/kinds.js";
import type { VoltClient } from "../../../client/client.js";
import type { Resource } from "../../../gen/tdx/volt_api/volt/v1/volt_pb.js";
import { ExposedSchema, ForwardAPI } from "../../../gen/voltmesh/v1/forward_api_pb.js";
import { ServerSchema, ServiceAPI } from "../../../gen/voltmesh/v1/service_api_pb.js";
import type { CliCommand, ClientContext } from "../command.js";
import { type IfMissingFlag, ifMissingOption, presentAt } from "../if-missing.js";
import { aliasesIn, creationAt } from "../new-resource.js";
import { countText, emit, emitJson, emitResource, jsonOf, table, tell } from "../output.js";
import { exposeGrpc, type GrpcFlags, grpcOptions } from "./expose-grpc.js";

type Flags = IfMissingFlag & GrpcFlags & { readonly alias?: string };

export function addExposeCommand(program: CliCommand): void {
  const command = program
    .command("expose")
    .description(
      "make a resource of a TCP service or a gRPC server that the node can reach; with no arguments, list them",
    )
    .argument("[path]", "its path; whoever may read it may connect")
    .argument(
      "[address]",
      '"host:port" as the node dials it, or a port on the node\'s own machine; for gRPC also unix:/path',
    )
    .option("--alias <name>", "a name that works from anywhere, as @name")
    .addOption(ifMissingOption("service"))
    .clientAction(expose);
  for (const option of grpcOptions()) command.addOption(option);
}

async function expose(
  { client, json }: ClientContext,
  path: string | undefined,
  given: string | undefined,
  flags: Flags,
): Promise<void> {
  if (path === undefined) return list(client, json, flags.grpc ?? false);
  const present = flags.ifMissing && (await presentAt(client, path, flags.grpc ? Kind.grpcService : Kind.tcpService));
  if (present) return emitResource(present, json);
  if (given === undefined) throw invalid("the address", "is required, such as 22 or db.internal:5432");
  const address = /^\d+$/.test(given) ? `127.0.0.1:${given}` : given;
  if (!flags.grpc) return emitResource(await exposeTcp(client, path, address, flags.alias), json);
  const { resource, problem } = await exposeGrpc(client, path, address, flags);
  const { method = [], serviceApi = [] } = resource?.serviceDescription ?? {};
  if (!json) tell(`The node now serves ${countText(method.length, "method")} of ${serviceApi.join(", ")}.`);
  if (problem) tell(`Note: the server of ${quote(path)} ${problem}`);
  await emitResource(resource as Resource, json);
}

async function exposeTcp(
  client: VoltClient,
  path: string,
  address: string,
  alias: string | undefined,
): Promise<Resource> {
  const existing = await client.resources.get(path).catch(() => undefined);
  const request =
    existing && hasKind(existing.kind, Kind.tcpService)
      ? { resource: { id: existing.id, alias: aliasesIn(alias) } }
      : await creationAt(client, path, Kind.tcpService, alias);
  const { resource } = request;
  const createInParentId = "createInParentId" in request ? request.createInParentId : "";
  return (await client.service(ForwardAPI).expose({ resource, createInParentId, address })).resource as Resource;
}

async function list(client: VoltClient, json: boolean, grpcOnly: boolean): Promise<void> {
  const { services } = grpcOnly ? { services: [] } : await client.service(ForwardAPI).listExposed({});
  const { servers } = await client
    .service(ServiceAPI)
    .listServers({})
    .catch((error: unknown) => (hasCode(error, Code.Unimplemented) ? { servers: [] } : Promise.reject(error)));
  if (json)
    return emitJson([
      ...services.map((each) => jsonOf(ExposedSchema, each)),
      ...servers.map((each) => jsonOf(ServerSchema, each)),
    ]);
  const rows = [...services, ...servers].map((each) => {
    const { id = "", name = "" } = each.resource ?? {};
    return [id, each.address || "-", name, "problem" in each ? `gRPC: ${each.problem || "serving"}` : ""];
  });
  await emit(table(rows));
}
