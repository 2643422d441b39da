import type { KeyObject } from "node:crypto";
import type { MessageInitShape } from "@bufbuild/protobuf";
import { asBuffer } from "../../base/buffers.js";
import { parseToken, refusedToken } from "../../base/crypto/token.js";
import { Code, invalid, toVoltError, VoltError } from "../../base/errors.js";
import {
  type MethodInvoke,
  type MethodPayload,
  RemoteRequestSchema,
  type RemoteResponse,
  RemoteResponseSchema,
} from "../../gen/tdx/volt_api/volt/v1/remote_pb.js";
import type { InvokeRequest } from "../../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import { decode, encode } from "../codec.js";
import type { Credentials, Encoding, Exchange } from "../exchange.js";
import { generateTunnelKey, offerKey, TunnelCipher, targetAeadCipher } from "./cipher.js";
import { MuxExchange, type TargetStream } from "./mux-exchange.js";
import { brokenTunnel, type Cipher, tamperedTunnel } from "./sealing.js";
import { authTimeout, type TunnelTarget } from "./target.js";

/** Answers one Volt tunnel: agrees a key, then runs the call inside. */
export async function serveVoltTunnel(
  stream: TargetStream,
  first: InvokeRequest | undefined,
  target: TunnelTarget,
  credentialsOf: (token: string) => Credentials,
): Promise<void> {
  const { dispatcher, limits, signingKey } = target;
  let presented: Credentials | undefined;
  // An authenticated caller has no deadline. Any other must not hold one of the few tunnels.
  const timer = setTimeout(() => {
    if (!presented || !dispatcher.knows(presented)) stream.fail(authTimeout(limits));
  }, limits.handshakeMs);
  let release = (): void => {};
  try {
    const exchange = await handshake(stream, first, signingKey, (token) => {
      presented = credentialsOf(token);
      stream.isUnauthenticated = !dispatcher.knows(presented);
      release();
      if (stream.isUnauthenticated)
        release = dispatcher.preAuth.calls.enter(presented.address, (reason) => stream.fail(reason));
      return presented;
    });
    await dispatcher.serve(exchange.path, exchange);
  } finally {
    clearTimeout(timer);
    release();
  }
}

async function handshake(
  stream: TargetStream,
  first: InvokeRequest | undefined,
  signingKey: KeyObject,
  onToken: (token: string) => Credentials,
): Promise<TunnelExchange> {
  const tunnelKey = generateTunnelKey();
  let credentials: Credentials | undefined;
  for (let frame = first; frame; frame = await stream.read()) {
    if (frame.token) {
      // Each early write of the official client sends a new token with a new key. The last one counts.
      if (!credentials) stream.post({ keyExchange: offerKey(tunnelKey, signingKey) });
      credentials = onToken(frame.token);
    }
    if (credentials?.token && frame.requestPayload.case)
      return new TunnelExchange(stream, cipherFor(tunnelKey, credentials.token, frame.iv), credentials, frame);
    if (frame.clientEnd) break;
  }
  throw invalid(
    "the tunnel",
    "was closed before its key exchange was done, so nothing arrived; wait for the first response",
  );
}

/** The key comes from the very token that will identify the caller, so neither can be swapped alone. */
function cipherFor(tunnelKey: KeyObject, token: string, salt: Uint8Array): Cipher {
  const { k = "", aead } = parseToken(token).claims;
  const theirs = Buffer.from(k, "base64");
  try {
    return aead === true ? targetAeadCipher(tunnelKey, theirs, salt) : new TunnelCipher(tunnelKey, theirs);
  } catch {
    throw refusedToken("needs an X25519 key in its k claim to open a tunnel");
  }
}

class TunnelExchange extends MuxExchange implements Exchange {
  readonly path: string;
  readonly encoding: Encoding;
  #first: Uint8Array | undefined;
  #halfClosed = false;
  #ended = false;

  constructor(
    stream: TargetStream,
    private readonly cipher: Cipher,
    readonly credentials: Credentials,
    opening: InvokeRequest,
  ) {
    super(stream);
    this.encoding = opening.requestPayload.case === "jsonPayload" ? "json" : "binary";
    const inner = this.#open(opening);
    if (inner?.case !== "methodInvoke") throw brokenTunnel();
    this.path = inner.value.methodName;
    this.#first = bytesOf(inner.value.invokeRequest);
  }

  async read(): Promise<Uint8Array | undefined> {
    let message = this.#first;
    this.#first = undefined;
    while (!message && !this.#halfClosed) {
      const frame = await this.stream.read();
      try {
        message = frame && this.#messageIn(frame);
      } catch (error) {
        this.abort(toVoltError(error));
        break;
      }
    }
    this.signal.throwIfAborted();
    return message;
  }

  post(message: Uint8Array): void {
    const methodPayload =
      this.encoding === "json"
        ? ({ case: "jsonPayload", value: asBuffer(message).toString() } as const)
        : ({ case: "payload", value: message } as const);
    this.#seal({ case: "methodPayload", value: { methodPayload } }, false);
  }

  end(error?: VoltError): void {
    this.#seal({ case: "methodEnd", value: { ended: true, error: error?.message, errorCode: error?.code } }, true);
  }

  #messageIn(frame: InvokeRequest): Uint8Array | undefined {
    const inner = this.#open(frame);
    if (inner?.case === "methodPayload") return bytesOf(inner.value.methodPayload) ?? new Uint8Array();
    if (inner?.case === "methodEnd") {
      if (inner.value.error) throw new VoltError(Code.Cancelled, "the caller cancelled");
      this.#halfClosed = true;
    } else if (inner && inner.case !== "ping") throw brokenTunnel();
    return undefined;
  }

  #open({ requestPayload, iv, clientEnd }: InvokeRequest): RemoteResponse["payload"] | undefined {
    // Or a relay could pass off part of an upload as all of it.
    if (clientEnd && this.cipher.hasIntegrity) throw tamperedTunnel();
    this.#halfClosed = clientEnd;
    if (!requestPayload.case) return undefined;
    return this.cipher.decrypt(iv, requestPayload.value, (bytes) => decode(RemoteResponseSchema, bytes, this.encoding))
      .payload;
  }

  #seal(payload: MessageInitShape<typeof RemoteRequestSchema>["payload"], serverEnd: boolean): void {
    if (this.#ended) return;
    this.#ended = serverEnd;
    const { iv, ciphertext } = this.cipher.encrypt(encode(RemoteRequestSchema, { payload }, this.encoding));
    const responsePayload = { case: this.encoding === "json" ? "jsonPayload" : "payload", value: ciphertext } as const;
    this.stream.post({ iv, responsePayload, serverEnd });
  }
}

function bytesOf({ value }: MethodInvoke["invokeRequest"] | MethodPayload["methodPayload"]): Uint8Array | undefined {
  return typeof value === "string" ? Buffer.from(value) : value;
}
