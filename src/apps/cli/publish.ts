import { resolve } from "node:path";
import { Option } from "commander";
import { invalid, notFound, quote } from "../../base/errors.js";
import { Kind, siteUrlAttribute } from "../../base/kinds.js";
import type { VoltClient } from "../../client/client.js";
import { VoltAPI } from "../../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import { MeshAPI } from "../../gen/voltmesh/v1/mesh_api_pb.js";
import type { CliCommand } from "./command.js";
import { type IfMissingFlag, ifMissingOption } from "./if-missing.js";
import { emit, emitJson, emitLine, table, tell } from "./output.js";
import { noSuchRelay } from "./relays.js";
import { isOwnersFile } from "./session.js";

interface PublishFlags extends IfMissingFlag {
  readonly domain?: string;
  readonly path?: string;
  readonly server?: string;
  readonly relay?: string;
  readonly fallback?: string;
  readonly list?: boolean;
}

export function addPublishCommands(program: CliCommand): void {
  program
    .command("publish")
    .description("put a folder of the node's disk, or a web server, on the web through its relay; alone, list those")
    .argument("[disk-folder]")
    .option("--server <host:port>", "publish this web server instead of a folder")
    .option("--domain <name>", "under this host name, which must lead to the relay")
    .option("--path <prefix>", "under this path, of --domain or of the relay's own name")
    .option("--relay <relay>", "the relay's name or DID, if the node has several")
    .addOption(
      new Option("--fallback <path>", "serve this for a missing page, such as /index.html").conflicts("server"),
    )
    .addOption(new Option("--list", "list a folder that has no index.html").conflicts("server"))
    .addOption(ifMissingOption("site"))
    .clientAction(async ({ client, json, file }, folder: string | undefined, flags: PublishFlags) => {
      if (folder === undefined && Object.keys(flags).length === 0) {
        const all = await publications(client);
        return json ? emitJson(all) : emit(table(all.map(({ url, folder, id }) => [url, folder || "(a server)", id])));
      }
      if (!folder === !flags.server) throw invalid("a folder or --server", "is required, and not both");
      if (!flags.domain && !flags.path) throw invalid("--domain or --path", "is required");
      const pathPrefix = flags.path?.replace(/^\/?/, "/").replace(/\/+$/, "");
      const isIt = ({ hostname, pathname }: URL): boolean =>
        (!flags.domain || hostname === flags.domain.toLowerCase()) &&
        pathname.replace(/\/+$/, "") === (pathPrefix ?? "");
      const present =
        flags.ifMissing &&
        (await publications(client)).find((each) => URL.canParse(each.url) && isIt(new URL(each.url)));
      if (present) return json ? emitJson({ id: present.id, url: present.url }) : emitLine(present.url);
      const { resource, url } = await client.service(VoltAPI).publishFolder({
        // Only on the node's own machine does a relative path mean something.
        path: folder && isOwnersFile(file) ? resolve(folder) : folder,
        address: flags.server,
        domain: flags.domain,
        pathPrefix,
        catchAllEnabled: Boolean(flags.fallback),
        catchAll: flags.fallback,
        listFolders: flags.list,
        relayId: flags.relay && (await relayIdOf(client, flags.relay)),
      });
      if (json) return emitJson({ id: resource?.id, url });
      tell("Anyone can visit it, and the relay can read and change this traffic.");
      await emitLine(url);
    });

  program
    .command("unpublish")
    .description("take a publication off the web")
    .argument("<site>", "its URL or id, from `voltmesh publish`")
    .clientAction(async ({ client }, site: string) => {
      const found = (await publications(client)).find(({ id, url }) =>
        [id, url, url.replace(/\/$/, "")].includes(site),
      );
      if (!found) throw notFound(`nothing is published as ${quote(site)}; \`voltmesh publish\` lists what is`);
      await client.service(VoltAPI).unpublishFolder({ resourceId: found.id });
    });
}

async function publications(client: VoltClient): Promise<Record<"id" | "url" | "folder", string>[]> {
  const { resource } = await client.service(VoltAPI).getResources({ kind: [Kind.publishedFolder] });
  return resource.map(({ id, store: folder, attribute }) => {
    const url = attribute.find(({ attributeId }) => attributeId === siteUrlAttribute)?.value[0]?.value.value;
    return { id, url: String(url ?? ""), folder };
  });
}

async function relayIdOf(client: VoltClient, given: string): Promise<string> {
  if (given.startsWith("did:")) return given;
  const { uplinks } = await client.service(MeshAPI).getStatus({});
  return uplinks.find(({ connection }) => connection?.name === given)?.connection?.targetId || noSuchRelay(given);
}
