import { once } from "node:events";
import { connect, isIP, type Socket } from "node:net";
import type { Duplex } from "node:stream";
import { connect as connectTls, createSecureContext, type SecureContext } from "node:tls";
import { splitAddress } from "../../../base/address.js";
import { invalid, systemCode, unavailable } from "../../../base/errors.js";
import type { Limits } from "../../../base/limits.js";
import type { ServerRecord } from "./records.js";

/** Opens sockets to one gRPC server, ready for HTTP/2. */
export interface ServerDialer {
  /** The scheme and authority of its calls. */
  readonly origin: string;
  /** How much it may send unread. It must fit in the socket's buffers, because Node.js does not read while a write is blocked. */
  readonly windowBytes: number;
  /** A failure is a VoltError that does not show the address, which is private to the owner. */
  dial(signal: AbortSignal): Promise<Duplex>;
}

export const unixPrefix = "unix:";
const tcpWindowBytes = 256 * 1024;

export function addressDialer({ address, tls }: Pick<ServerRecord, "address" | "tls">, limits: Limits): ServerDialer {
  const path = address.startsWith(unixPrefix) ? address.slice(unixPrefix.length) : undefined;
  const { host = "localhost", port = 0 } = (path ? undefined : splitAddress(address)) ?? {};
  const secureContext = tls && contextFor(tls);
  const name = tls?.serverName || host;

  async function dial(signal: AbortSignal): Promise<Duplex> {
    const plain = path ? connect({ path }) : connect({ host, port, noDelay: true });
    let socket: Socket = plain.setKeepAlive(true, limits.keepaliveMs).on("error", () => {});
    try {
      await once(socket, "connect", { signal });
      if (!secureContext) return socket;
      // TLS forbids an IP address as the server name.
      const options = {
        socket,
        secureContext,
        host: name,
        ALPNProtocols: ["h2"],
        ...(!isIP(name) && { servername: name }),
      };
      socket = connectTls(options).on("error", () => {});
      await once(socket, "secureConnect", { signal });
      return socket;
    } catch (error) {
      socket.destroy();
      signal.throwIfAborted();
      const code = systemCode(error);
      throw unavailable(socket === plain ? `cannot be reached (${code}); is it running?` : `failed TLS (${code})`);
    }
  }
  const authority = tls?.serverName || (path ? host : address);
  return { origin: `${tls ? "https" : "http"}://${authority}`, windowBytes: tcpWindowBytes, dial };
}

function contextFor({ caPem, certPem, keyPem }: NonNullable<ServerRecord["tls"]>): SecureContext {
  if (!certPem !== !keyPem) throw invalid("a client certificate and its key", "go together");
  if (caPem && !caPem.includes("-----BEGIN CERTIFICATE-----"))
    throw invalid("tls.ca_pem", "must be certificates in PEM");
  try {
    return createSecureContext({ ...(caPem && { ca: caPem }), ...(certPem && { cert: certPem, key: keyPem }) });
  } catch (error) {
    throw invalid("tls", `needs a certificate and its unencrypted key, in PEM (${systemCode(error)})`);
  }
}
