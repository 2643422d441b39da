import type { DescMethod, MessageInitShape } from "@bufbuild/protobuf";
import { Code, hasCode, messageOf, peerError, unavailable, type VoltError } from "../../base/errors.js";
import { MethodType, RemoteRequestSchema, RemoteResponseSchema } from "../../gen/tdx/volt_api/volt/v1/remote_pb.js";
import { decode, encode } from "../codec.js";
import type { ClientStream } from "../exchange.js";
import { methodPath } from "../route.js";
import type { InvokeStream } from "./caller.js";
import { brokenTunnel, type Cipher } from "./sealing.js";

const methodTypes = {
  unary: MethodType.UNARY,
  client_streaming: MethodType.CLIENT_STREAM,
  server_streaming: MethodType.SERVER_STREAM,
  bidi_streaming: MethodType.BIDI,
} as const;

/** One call in a Volt tunnel, as its caller holds it. */
export class VoltTunnel implements ClientStream<Uint8Array, Uint8Array> {
  #invoked = false;
  #finished = false;
  #cancelledWith: VoltError | undefined;

  constructor(
    private readonly invoke: InvokeStream,
    private readonly cipher: Cipher,
    private readonly method: DescMethod,
    private readonly onFinished?: () => void,
  ) {}

  get congested(): boolean {
    return this.invoke.congested;
  }

  async read(): Promise<Uint8Array | undefined> {
    while (!this.#finished) {
      const frame = await this.invoke.read().catch((error: unknown) => Promise.reject(this.#unproven(error)));
      // Only the encrypted end counts, so that a relay cannot pass off part of an answer as all of it.
      if (!frame) throw unavailable("the relay ended the call before the node did");
      if (frame.responsePayload.case !== "payload") continue;
      const { payload } = this.cipher.decrypt(frame.iv, frame.responsePayload.value, (bytes) =>
        decode(RemoteRequestSchema, bytes),
      );
      if (payload.case === "methodPayload" && payload.value.methodPayload.case === "payload")
        return payload.value.methodPayload.value;
      if (payload.case === "ping") continue;
      if (payload.case !== "methodEnd") throw brokenTunnel();
      if (payload.value.error) throw peerError(payload.value.errorCode, payload.value.error);
      this.#finished = true;
      this.onFinished?.();
    }
    return undefined;
  }

  post(message: Uint8Array): void {
    if (this.#invoked)
      this.#seal({ case: "methodPayload", value: { methodPayload: { case: "payload", value: message } } });
    else this.#sendMethodInvoke(message);
  }

  ready(): Promise<void> {
    return this.invoke.ready();
  }

  end(): void {
    if (!this.#invoked) this.#sendMethodInvoke(undefined);
    if (this.cipher.hasIntegrity) this.#seal({ case: "methodEnd", value: { ended: true } });
    else this.invoke.post({ clientEnd: true });
  }

  cancel(reason?: VoltError): void {
    this.#cancelledWith = reason;
    this.invoke.cancel(reason);
  }

  /** A failure outside the encryption may be a relay's invention, so it must not pass for the node's answer. */
  #unproven(error: unknown): unknown {
    const saysNothing = [Code.Cancelled, Code.Unavailable, Code.ResourceExhausted].some((code) => hasCode(error, code));
    const isOwn = error === this.#cancelledWith;
    return !this.cipher.hasIntegrity || saysNothing || isOwn
      ? error
      : unavailable(`the tunnel broke: ${messageOf(error)}`);
  }

  #sendMethodInvoke(first: Uint8Array | undefined): void {
    this.#invoked = true;
    const invokeRequest = first && ({ case: "request", value: first } as const);
    this.#seal({
      case: "methodInvoke",
      value: { methodName: methodPath(this.method), methodType: methodTypes[this.method.methodKind], invokeRequest },
    });
  }

  #seal(payload: MessageInitShape<typeof RemoteResponseSchema>["payload"]): void {
    const { iv, ciphertext } = this.cipher.encrypt(encode(RemoteResponseSchema, { payload }));
    this.invoke.post({ iv, requestPayload: { case: "payload", value: ciphertext } });
  }
}
