import { notFound } from "../../../base/errors.js";
import { RelayAPI } from "../../../gen/tdx/volt_api/relay/v1/relay_api_pb.js";
import { SsiAPI } from "../../../gen/tdx/volt_api/volt/v1/ssi_api_pb.js";
import { allows, sendBody, sendJson } from "../answers.js";
import type { Page, PageRequest } from "../server.js";
import { CallCounts } from "./call-counts.js";
import type { ConnectProtocol } from "./connect.js";
import { serveConsole } from "./console-page.js";
import { InProcessClient } from "./in-process-client.js";
import type { Links } from "./links.js";
import type { WebParts } from "./parts.js";

/** The first name of each page's path. The methods and the WebSocket are apart. */
export const pageNames = [
  "",
  "console",
  "did",
  "discover",
  "files",
  "healthz",
  "link",
  "metrics",
  "query",
  "relay",
  "sql",
] as const;

/** The page for the first name of a path. What few nodes use is loaded when it is first asked for. */
export function pagesOf(parts: WebParts, links: Links, openCalls: () => number): (name: string) => Page | undefined {
  const { nodeId, parameters, contact, asOwner } = parts;
  const reading = (serve: Page["serve"]): Page => ({
    isPublic: true,
    serve: async (context) => (allows(context.response, "GET", "HEAD") ? serve(context) : undefined),
  });
  /** As the owner if the page is open to all, and otherwise as whoever asks. */
  const clientFor = ({ info }: PageRequest, isOpen: boolean): InProcessClient =>
    isOpen ? asOwner() : new InProcessClient(parts, info.credentials());

  async function discover({ response }: PageRequest): Promise<void> {
    if (!parameters.current.discoverable) throw notFound("there is no such page");
    await sendJson(response, contact());
  }

  async function relay(context: PageRequest): Promise<void> {
    const { hasRelay, relayOpen } = parameters.current;
    if (!hasRelay) throw notFound("this node is not a relay");
    const { endpoint } = await clientFor(context, relayOpen).service(RelayAPI).getVoltEndpoint({});
    const { id, address, http_address, ca_pem } = contact();
    const clients = endpoint.map((node) => ({
      id: node.id,
      display_name: node.displayName,
      description: node.description,
      ca_pem: node.caPem,
      public_key: node.publicKey,
      fingerprint: node.fingerprint,
      relay: { id, address, http_address, ca_pem },
    }));
    await sendJson(context.response, { clients });
  }

  async function didDocument(context: PageRequest): Promise<void> {
    const did = context.names.join("/");
    const { discoverable, enableDidRegistry } = parameters.current;
    const isOpen = did === nodeId ? discoverable : enableDidRegistry;
    const { didDocument: json } = await clientFor(context, isOpen).service(SsiAPI).resolveDID({ did });
    await sendBody(context.response, 200, Buffer.from(json), { "content-type": "application/json" });
  }

  const calls = new CallCounts();
  parts.dispatcher.onServed = calls.note;
  let connect: ConnectProtocol | undefined;
  const methods: Page = {
    async serve(context) {
      const { ConnectProtocol } = await import("./connect.js");
      connect ??= new ConnectProtocol(parts);
      await connect.serve(context);
    },
  };
  const byName: Record<(typeof pageNames)[number], Page> = {
    discover: reading(discover),
    healthz: reading(({ response }) => {
      const { status } = parts.readiness;
      return sendJson(response, { status }, status === "serving" ? 200 : 503);
    }),
    relay: reading(relay),
    did: reading(didDocument),
    metrics: {
      serve: async (context) => (await import("./metrics.js")).serveMetrics(parts, calls, openCalls(), context),
    },
    "": { serve: async ({ response }) => void response.writeHead(307, { location: "console/" }).end() },
    console: { serve: serveConsole },
    files: { serve: async (context) => (await import("./file-pages.js")).serveFiles(parts, context) },
    sql: { serve: async (context) => (await import("./row-pages.js")).serveSql(parts, context) },
    query: { serve: async (context) => (await import("./row-pages.js")).serveQuery(parts, context) },
    link: { serve: async (context) => (await import("./file-pages.js")).serveLink(parts, links, context) },
  };
  const pages = new Map(Object.entries(byName));
  return (name) => pages.get(name) ?? (/^(tdx|voltmesh|grpc)\./.test(name) ? methods : undefined);
}
