import { X509Certificate } from "node:crypto";
import { isIP } from "node:net";
import { checkServerIdentity, type PeerCertificate } from "node:tls";
import type { DescMethod } from "@bufbuild/protobuf";
import { Client, connectivityState, credentials, Metadata, type StatusObject, status } from "@grpc/grpc-js";
import { splitAddress } from "../address.js";
import { isDerivedDid, mayClaimDid } from "../crypto/did.js";
import { tokenMetadataKey } from "../crypto/token.js";
import { Code, invalid, peerError, VoltError } from "../errors.js";
import { envelopeBytes, type Limits } from "../limits.js";
import { methodPath } from "../rpc/route.js";
import { GrpcStream } from "./grpc-stream.js";

export interface Endpoint {
  readonly id: string;
  readonly address: string;
  readonly caPem: string;
}

const unchanged = (bytes: Buffer): Buffer => bytes;

/** The TLS connection to one node. It opens on the first call, and again after it breaks. */
export class Channel {
  readonly #streams = new Set<GrpcStream>();
  readonly #trustedPem: string;
  #client: Client | undefined;
  #closed = false;

  constructor(
    readonly endpoint: Endpoint,
    private readonly limits: Limits,
  ) {
    this.#trustedPem = trustedPem(endpoint);
  }

  open(method: DescMethod, token: string | undefined): GrpcStream {
    if (this.#closed) throw closed();
    const metadata = new Metadata();
    if (token) metadata.set(tokenMetadataKey, token);
    const client = this.#usableClient();
    const call = client.makeBidiStreamRequest(methodPath(method), unchanged, unchanged, metadata);
    const stream = new GrpcStream(call, (result) => this.#explain(result));
    // grpc-js would wait for ever on a peer that accepts and then says nothing.
    const timer = isReady(client)
      ? undefined
      : setTimeout(() => this.#giveUpOn(client, stream), this.limits.connectTimeoutMs);
    this.#streams.add(stream);
    call.on("status", () => {
      clearTimeout(timer);
      this.#streams.delete(stream);
    });
    return stream;
  }

  /** Cancels the open calls. */
  close(): void {
    this.#closed = true;
    for (const stream of this.#streams) stream.cancel(closed());
    this.#client?.close();
  }

  #giveUpOn(client: Client, stream: GrpcStream): void {
    if (isReady(client)) return;
    stream.cancel(
      new VoltError(
        Code.Unavailable,
        `cannot reach ${this.endpoint.address}: no answer in ${this.limits.connectTimeoutMs} ms`,
      ),
    );
    client.close();
    if (this.#client === client) this.#client = undefined;
  }

  /** After a failure grpc-js refuses calls for a while without trying, so a new call gets a new connection. */
  #usableClient(): Client {
    if (this.#client && this.#client.getChannel().getConnectivityState(false) !== connectivityState.TRANSIENT_FAILURE)
      return this.#client;
    this.#client?.close();
    const { id, address } = this.endpoint;
    const host = splitAddress(address)?.host ?? "";
    const tls = credentials.createSsl(Buffer.from(this.#trustedPem), null, null, {
      checkServerIdentity: (_, shown) => checkNode(id, host, shown),
    });
    this.#client = new Client(`dns:///${address}`, tls, {
      // TLS forbids an IP address as the server name.
      ...(isIP(host) && { "grpc.ssl_target_name_override": "volt.invalid" }),
      "grpc.use_local_subchannel_pool": 1,
      "grpc.enable_channelz": 0,
      "grpc.enable_retries": 0,
      "grpc.enable_http_proxy": 0,
      "grpc.service_config_disable_resolution": 1,
      "grpc.keepalive_time_ms": this.limits.keepaliveMs,
      "grpc.keepalive_timeout_ms": this.limits.keepaliveMs,
      "grpc.max_receive_message_length": this.limits.maxContentBytes + 2 * envelopeBytes,
      "grpc-node.flow_control_window": this.limits.streamWindowBytes,
    });
    return this.#client;
  }

  #explain({ code, details }: StatusObject): VoltError {
    const { id, address } = this.endpoint;
    const cause = /^No connection established\. Last error: (?:Error: )?(.*?)\.?(?: Resolution note.*)?$/s.exec(
      details,
    )?.[1];
    if (cause && /certificate/i.test(cause))
      return new VoltError(Code.Unavailable, `what answers at ${address} is not ${id}: ${cause}`);
    if (cause) return new VoltError(Code.Unavailable, `cannot reach ${address}: ${cause}; is it running?`);
    const cut = /^(Connection dropped|Call cancelled|Received RST_STREAM|read ECONNRESET|write EPIPE|Write error)/.test(
      details,
    );
    if (cut && code !== status.RESOURCE_EXHAUSTED)
      return new VoltError(Code.Unavailable, `the connection to ${address} was lost`);
    return peerError(code, details);
  }
}

/** A derived id vouches for one key. TLS would trust every certificate in the text, so it gets only that one. */
function trustedPem({ id, address, caPem }: Endpoint): string {
  if (!isDerivedDid(id)) return caPem;
  const certificate = new X509Certificate(caPem);
  if (mayClaimDid(certificate.publicKey, id)) return certificate.toString();
  throw invalid(`the id given for ${address}`, "does not belong to the key in its ca_pem");
}

function isReady(client: Client): boolean {
  return client.getChannel().getConnectivityState(false) === connectivityState.READY;
}

/** A voltmesh node's certificate names its DID, so it is known at any address. Other Volts go by host name. */
function checkNode(id: string, host: string, shown: PeerCertificate): Error | undefined {
  if (shown.subjectaltname?.split(", ").includes(`URI:${id}`)) return undefined;
  const namesAnother = isDerivedDid(id) && shown.subjectaltname?.includes("URI:did:volt:");
  return namesAnother ? new Error("its certificate names another node") : checkServerIdentity(host, shown);
}

function closed(): VoltError {
  return new VoltError(Code.Cancelled, "the client was closed");
}
