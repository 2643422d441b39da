import { once } from "node:events";
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import { Code, failedPrecondition, systemCode, VoltError } from "../../../base/errors.js";
import { defaultLimits } from "../../../base/limits.js";
import type { LoginProof } from "../../../client/lease.js";
import type { LoginAPI } from "../../../gen/voltmesh/v1/login_api_pb.js";
import type { ServiceClient } from "../../../rpc/service-client.js";
import { openInBrowser } from "../browser.js";
import { tell } from "../output.js";

/** Sends the person to their provider, and waits on loopback for their browser to come back. */
export async function oidcProof(
  api: ServiceClient<typeof LoginAPI>,
  provider: string,
  port: number,
  open: boolean,
): Promise<LoginProof> {
  const server = createServer();
  await once(server.listen(port, "127.0.0.1"), "listening").catch((error: unknown) => {
    throw failedPrecondition(`cannot listen on port ${port} (${systemCode(error)}); choose another with --port`);
  });
  try {
    const redirectUri = `http://127.0.0.1:${(server.address() as AddressInfo).port}/callback`;
    const { url, ticket } = await api.beginOidcLogin({ provider, redirectUri });
    const { protocol, searchParams } = new URL(url);
    tell(`Sign in at ${url}`);
    if (open && process.stderr.isTTY && /^https?:$/.test(protocol)) await openInBrowser(url);
    const answer = await new Promise<string>((resolve, reject) => {
      const late = new VoltError(Code.DeadlineExceeded, "the browser did not come back in time");
      setTimeout(() => reject(late), defaultLimits.loginTicketMs).unref();
      server.on("request", (request, response) => {
        const query = new URLSearchParams(request.url?.replace(/^[^?]*/, ""));
        // Any page can send a browser here, and must not be able to spoil the login.
        if (query.get("state") !== searchParams.get("state")) return void response.writeHead(404).end();
        response.writeHead(200, { "content-type": "text/plain", connection: "close" });
        response.end("You can close this tab, and go back to the terminal.\n", () =>
          resolve(`${redirectUri}?${query}`),
        );
      });
    });
    return { case: "oidc", value: { ticket, answer } };
  } finally {
    server.close().closeAllConnections();
  }
}
