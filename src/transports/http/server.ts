import { once } from "node:events";
import { createServer, type Server } from "node:http";
import type { AddressInfo } from "node:net";
import { joinAddress } from "../../address.js";
import { cannotListen } from "../listen-error.js";

/** The HTTP port. It serves only what is public: each page is JSON, and takes no credentials. */
export class HttpServer {
  readonly #server: Server;

  /** A page that gives undefined is not there. */
  constructor(pages: ReadonlyMap<string, () => unknown>) {
    this.#server = createServer((request, response) => {
      const page = pages.get(request.url?.split("?")[0] ?? "")?.();
      const [status, body] = !page
        ? [404, { error: "there is no such page; calls go to the gRPC port" }]
        : request.method === "GET" || request.method === "HEAD"
          ? [200, page]
          : [405, { error: "use GET" }];
      response.writeHead(status, {
        "content-type": "application/json",
        "x-content-type-options": "nosniff",
        allow: "GET, HEAD",
      });
      response.end(JSON.stringify(body));
    });
  }

  /** Returns the port. */
  async listen(host: string, port: number): Promise<number> {
    try {
      await once(this.#server.listen(port, host), "listening");
    } catch (error) {
      throw cannotListen(joinAddress(host, port), "--http-port", error as Error);
    }
    return (this.#server.address() as AddressInfo).port;
  }

  close(): Promise<void> {
    return new Promise((resolve) => {
      this.#server.close(() => resolve());
      this.#server.closeAllConnections();
    });
  }
}
