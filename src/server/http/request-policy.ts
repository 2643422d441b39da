import type { IncomingMessage } from "node:http";
import { isIP } from "node:net";
import type { TLSSocket } from "node:tls";
import { splitAddress } from "../../base/address.js";
import { tokenMetadataKey } from "../../base/crypto/token.js";
import { permissionDenied, quote } from "../../base/errors.js";
import { isLoopback, type Networks, plainAddress } from "../../base/networks.js";
import type { Credentials } from "../../rpc/exchange.js";

/** The owner's settings for the HTTP port. */
export interface RequestPolicy {
  /** Where a proxy is that ends TLS, and adds the caller to X-Forwarded-For. */
  readonly proxies: Networks;
  isOwnHost(host: string): boolean;
  /** Other sites whose pages may call the node. "*" is all. */
  origins(): readonly string[];
  now(): number;
}

/** Who has sent a request, and how. */
export class RequestInfo {
  /** Empty if a proxy hides it. */
  readonly address: string;
  /** The Host header's name, in lower case and with no port. */
  readonly host: string;
  /** It is on this machine, and no proxy has passed it on. */
  readonly isLocal: boolean;
  readonly usesTls: boolean;

  constructor(
    private readonly request: IncomingMessage,
    private readonly policy: RequestPolicy,
  ) {
    const { socket, headers } = request;
    const forwarded =
      String(headers["x-forwarded-for"] ?? "")
        .split(",")
        .at(-1)
        ?.trim() ?? "";
    const peer = plainAddress(socket.remoteAddress ?? "");
    const isProxy = policy.proxies.has(peer);
    // A proxy's own address must not pass for its caller's, and a header from anyone else says nothing.
    const isHidden = isProxy || (isLoopback(peer) && Boolean(forwarded || headers.forwarded));
    this.address = isProxy && isIP(forwarded) ? plainAddress(forwarded) : isHidden ? "" : peer;
    this.host =
      splitAddress(headers.host ?? "")
        ?.host.toLowerCase()
        .replace(/\.$/, "") ?? "";
    this.isLocal = isLoopback(peer) && !isHidden;
    this.usesTls = isProxy || (socket as TLSSocket).encrypted === true;
  }

  /** Nobody on the way can read or change what is sent. */
  get isSecure(): boolean {
    return this.usesTls || this.isLocal;
  }

  /** Guards against DNS rebinding: anyone can point a name at this machine, and a browser would treat the node as that site. */
  get namesTheNode(): boolean {
    return isIP(this.host) !== 0 || this.policy.isOwnHost(this.host);
  }

  /** Whether it comes from no page, from the node's own, or from a site that the owner has allowed. */
  get hasAllowedOrigin(): boolean {
    const { origin, host } = this.request.headers;
    if (origin === undefined || this.policy.origins().some((each) => each === "*" || each === origin)) return true;
    return origin.toLowerCase() === `${this.usesTls ? "https" : "http"}://${host}`.toLowerCase();
  }

  requireOwnHost(): void {
    if (this.namesTheNode) return;
    const advice = "its owner can start it with --advertise, or set http_address_override";
    throw permissionDenied(`this node does not go by the name ${quote(this.host)}; ${advice}`);
  }

  requireAllowedOrigin(): void {
    if (this.hasAllowedOrigin) return;
    const origin = quote(this.request.headers.origin ?? "");
    throw permissionDenied(`pages from ${origin} may not call this node; its owner can add that to http_origins`);
  }

  /** `what` is something that an eavesdropper could use. */
  requireSecure(what: string): void {
    if (this.isSecure) return;
    const advice = "start the node with --http-cert and --http-key, or with --http-behind-proxy if a proxy ends TLS";
    throw permissionDenied(`${what} is refused over plain HTTP from another machine; ${advice}`);
  }

  /** The token in `volt-token` or `Authorization`, if there is one. */
  credentials(): Credentials {
    const { headers } = this.request;
    const token = headers[tokenMetadataKey]?.toString() ?? /^Bearer +(.+)/i.exec(headers.authorization ?? "")?.[1];
    if (token !== undefined) this.requireSecure("a token");
    const { address } = this;
    return { token, certificate: undefined, tunnelled: false, relayed: false, address, presentedMs: this.policy.now() };
  }
}
