import { once } from "node:events";
import { createServer, type IncomingMessage, type Server } from "node:http";
import type { AddressInfo, Socket } from "node:net";
import { joinAddress, splitAddress } from "../../base/address.js";
import { within } from "../../base/async/abort.js";
import { failedPrecondition, messageOf, permissionDenied, systemCode, unavailable } from "../../base/errors.js";
import { isLoopback } from "../../base/networks.js";
import { maxHeaderBytes } from "../../rpc/header-limit.js";
import { oneAtATime } from "../../rpc/pipelining.js";
import type { SiteParts } from "./parts.js";
import { hostOfPublication, type Site } from "./records.js";
import { ServerSocket } from "./server-socket.js";

/** The origin servers of sites: the node's file servers, and the servers that its owner has named. */
export class SiteOrigins {
  readonly #servers = new Map<string, Server>();
  /** By the site that allowed them. */
  readonly #dialled = new Map<Socket, string>();

  constructor(private readonly parts: SiteParts) {
    parts.records.onChange((before, after) => {
      for (const [socket, id] of this.#dialled) if (id === before?.id) socket.destroy();
      if (before && !after) this.stop(before.id);
    });
  }

  async start(): Promise<void> {
    const { records, log } = this.parts;
    for (const site of [...records.of("server"), ...records.of("publication")]) {
      await this.listen(site).catch((error: unknown) =>
        log.warn({ site: site.id, cause: messageOf(error) }, "a folder is not being served"),
      );
    }
  }

  /** Opens the site's port, in place of the one that it had. Returns its number, or 0 if it has none. */
  async listen(site: Site): Promise<number> {
    const [host, port] = site.kind === "server" ? [site.host, site.port] : ["127.0.0.1", 0];
    const isServed = site.kind === "server" ? site.enabled : site.kind === "publication" && !site.address;
    this.stop(site.id);
    if (!isServed) return 0;
    const server = createServer(
      // With room for the headers that a relay adds.
      { headersTimeout: this.parts.limits.handshakeMs, maxHeaderSize: 2 * maxHeaderBytes },
      oneAtATime((request, response) => {
        const current = this.parts.records.get(site.id);
        if (!current || current.kind === "forwarder") response.destroy();
        else if (this.#isMeantFor(server, request)) this.parts.serveFolder(current, request, response);
        else response.writeHead(403).end("this server is for its own machine, and does not go by that name\n");
      }),
    );
    this.#servers.set(site.id, server);
    await once(server.listen(port, host), "listening").catch((error: unknown) => {
      this.#servers.delete(site.id);
      throw failedPrecondition(`cannot listen on ${joinAddress(host, port)} (${systemCode(error)})`);
    });
    return (server.address() as AddressInfo).port;
  }

  stop(id: string): void {
    this.#servers.get(id)?.close().closeAllConnections();
    this.#servers.delete(id);
  }

  /** For a relay. It gets only what was published through it, or with `mayReachAll` what the node serves or forwards itself. */
  dialFor(relayId: string, mayReachAll: boolean, address: string): Promise<Socket> {
    const { records } = this.parts;
    const own = [
      ...records.of("server").filter(({ enabled, host, port }) => enabled && joinAddress(host, port) === address),
      ...records.of("forwarder").filter((forwarder) => !forwarder.targetId && forwarder.address === address),
    ];
    const site = this.#publishedAt(address, relayId) ?? (mayReachAll ? own[0] : undefined);
    if (!site) throw permissionDenied("the node has not published that through this relay");
    return this.#dial(site, address);
  }

  /** For one of the node's own forwarders. */
  dial(forwarder: Site, address: string): Promise<Socket> {
    return this.#dial(this.#publishedAt(address, "") ?? forwarder, address);
  }

  close(): void {
    for (const id of this.#servers.keys()) this.stop(id);
    for (const socket of this.#dialled.keys()) socket.destroy();
  }

  /** DNS rebinding: anyone can point a name at loopback, and a page could then read the folder. */
  #isMeantFor(server: Server, { headers, socket }: IncomingMessage): boolean {
    if (!isLoopback((server.address() as AddressInfo | null)?.address ?? "")) return true;
    if (this.parts.isOwnHost(splitAddress(headers.host ?? "")?.host.toLowerCase() ?? "")) return true;
    return [...this.#dialled.keys()].some(
      ({ localPort, remotePort }) => localPort === socket.remotePort && remotePort === socket.localPort,
    );
  }

  #publishedAt(address: string, relayId: string): Site | undefined {
    const { host } = splitAddress(address) ?? {};
    return this.parts.records
      .of("publication")
      .find((site) => site.relayId === relayId && hostOfPublication(site.id) === host);
  }

  async #dial(site: Site, named: string): Promise<Socket> {
    const served = this.#servers.get(site.id)?.address() as AddressInfo | undefined;
    const address = site.kind !== "publication" ? named : site.address || `127.0.0.1:${served?.port}`;
    const { host = "", port = 0 } = splitAddress(address) ?? {};
    const socket = new ServerSocket({ allowHalfOpen: true }).on("error", () => {});
    socket.setNoDelay().connect({ host, port });
    this.#dialled.set(
      socket.once("close", () => this.#dialled.delete(socket)),
      site.id,
    );
    const giveUp = (): void => void socket.destroy(Object.assign(new Error("no answer"), { code: "ETIMEDOUT" }));
    const gone = once(socket, "close").then(() => Promise.reject(new Error("closed")));
    await within(this.parts.limits.connectTimeoutMs, giveUp, Promise.race([once(socket, "connect"), gone])).catch(
      (error: unknown) => {
        // Report only the error code: the address is private to the owner.
        throw unavailable(`the node cannot reach the site's server (${systemCode(error) ?? "closed"})`);
      },
    );
    return socket;
  }
}
