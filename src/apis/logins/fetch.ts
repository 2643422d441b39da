// How the node calls an issuer: only over TLS or on loopback, with no redirect, and for a small answer.

import { once } from "node:events";
import { type IncomingMessage, request as plainRequest } from "node:http";
import { request as secureRequest } from "node:https";
import { onAbort } from "../../base/async/abort.js";
import { messageOf, quote, systemCode, unavailable, type VoltError } from "../../base/errors.js";
import { isLoopback } from "../../base/networks.js";
import type { LoginParts } from "./parts.js";

export type Fetch = (
  url: string,
  init?: { method?: string; headers?: Headers | Record<string, string>; body?: unknown },
) => Promise<Response>;

/** Node.js's own fetch cannot be given an authority. */
export function fetcher(caPem: string, { limits, teardown }: LoginParts): Fetch {
  return async (address, { method, headers, body } = {}) => {
    try {
      const url = new URL(address);
      if (!isSafeUrl(url)) throw new Error("it is neither HTTPS nor on loopback");
      const send = url.protocol === "https:" ? secureRequest : plainRequest;
      const request = send(url, {
        method,
        headers: Object.fromEntries(new Headers(headers)),
        ca: caPem || undefined,
        agent: false,
        signal: AbortSignal.timeout(limits.connectTimeoutMs),
      }).on("error", () => {});
      request.once(
        "close",
        onAbort(teardown.stopping, () => request.destroy(teardown.stopping.reason)),
      );
      const [response] = (await once(request.end(body ? String(body) : undefined), "response")) as [IncomingMessage];
      const pieces: Buffer[] = [];
      let bytes = 0;
      for await (const piece of response as AsyncIterable<Buffer>) {
        bytes += piece.length;
        if (bytes > limits.maxRequestBytes) throw new Error("its answer is too large");
        pieces.push(piece);
      }
      const answered = Object.entries(response.headers).map(([name, value]): [string, string] => [name, String(value)]);
      return new Response(bytes > 0 ? Buffer.concat(pieces) : null, {
        status: response.statusCode ?? 502,
        headers: answered,
      });
    } catch (error) {
      teardown.stopping.throwIfAborted();
      const why = systemCode(error) ?? messageOf(error);
      throw unreachable(address, /SELF_SIGNED|UNABLE_TO/.test(why) ? `${why}; give its authority with --ca` : why);
    }
  };
}

export function isSafeUrl({ protocol, hostname }: URL): boolean {
  return (
    protocol === "https:" ||
    (protocol === "http:" && (hostname === "localhost" || isLoopback(hostname.replace(/^\[|\]$/g, ""))))
  );
}

export function unreachable(address: string, why: string): VoltError {
  return unavailable(`the node cannot use the issuer at ${quote(address)}: ${why}`);
}

export async function fetchJson(
  fetch: Fetch,
  address: string,
  headers: Record<string, string> = {},
): Promise<Record<string, unknown>> {
  const response = await fetch(address, { headers });
  if (response.status !== 200) throw unreachable(address, `it answered ${response.status}`);
  return {
    ...((await response.json().catch(() => Promise.reject(unreachable(address, "its answer is not JSON")))) as object),
  };
}

/** The issuer's discovery document. */
export async function discover(
  fetch: Fetch,
  issuer: string,
  headers?: Record<string, string>,
): Promise<Record<string, unknown>> {
  const found = await fetchJson(fetch, `${issuer.replace(/\/$/, "")}/.well-known/openid-configuration`, headers);
  if (found.issuer !== issuer) throw unreachable(issuer, `it calls itself ${quote(String(found.issuer))}`);
  return found;
}
