import { failedPrecondition, invalid, messageOf, quote } from "../base/errors.js";
import { defaultLimits } from "../base/limits.js";
import { parseConfig, type VoltContact } from "./config.js";

/** The contact that a node's HTTP port shows at /discover. It is not authenticated. */
export async function discover(httpAddress: string, field: string, signal: AbortSignal): Promise<VoltContact> {
  const base = /^\w+:\/\//.test(httpAddress) ? httpAddress : `http://${httpAddress}`;
  if (!/^https?:/.test(base) || !URL.canParse(base)) throw invalid(field, 'must be "host:port", or an HTTP URL');
  const url = new URL("/discover", base);
  const stop = new AbortController();
  const timer = setTimeout(() => stop.abort(new Error("it did not answer")), defaultLimits.connectTimeoutMs);
  try {
    const response = await fetch(url, { redirect: "error", signal: AbortSignal.any([signal, stop.signal]) });
    if (!response.ok) throw new Error(`its answer was ${response.status}; is it discoverable?`);
    const pieces: Uint8Array[] = [];
    let bytes = 0;
    for await (const piece of response.body ?? []) {
      pieces.push(piece);
      bytes += piece.length;
      if (bytes > defaultLimits.maxAnonymousRequestBytes) throw new Error("its answer is too long");
    }
    const volt: unknown = await new Response(Buffer.concat(pieces)).json().catch(() => undefined);
    return parseConfig({ volt }, "its answer").volt;
  } catch (error) {
    const cause = messageOf((error as Error).cause ?? error);
    throw failedPrecondition(`${field}: cannot look up the node at ${quote(url.host)}: ${cause}`);
  } finally {
    clearTimeout(timer);
    stop.abort();
  }
}
