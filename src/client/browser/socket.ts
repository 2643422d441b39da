import { create } from "@bufbuild/protobuf";
import { Code, peerError, unavailable, VoltError } from "../../base/errors.js";
import { defaultLimits as limits } from "../../base/limits.js";
import { type InvokeResponse, InvokeResponseSchema } from "../../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import type { ClientStream } from "../../rpc/exchange.js";
import { type RequestFrame, requests, responses } from "../../rpc/tunnel/frames.js";
import { MuxStream } from "../../rpc/tunnel/mux-stream.js";
import { decodeFrame, encodeFrame, type Notes, type SocketFrame } from "../../rpc/tunnel/socket-frames.js";

const ended = new VoltError(Code.Cancelled, "the call was cancelled");

/** One WebSocket, and the tunnels on it. When it breaks they all fail, and the next call opens another. */
export class TunnelSocket {
  readonly opened: Promise<void>;
  readonly #socket: WebSocket;
  readonly #streams = new Map<bigint, MuxStream<InvokeResponse, RequestFrame>>();
  readonly #keepalive: ReturnType<typeof setInterval>;
  #failure: VoltError | undefined;
  #rejectOpened = (_error: VoltError): void => {};
  #lastId = 0n;
  #silentIntervals = 0;

  constructor(httpAddress: string, Implementation: typeof WebSocket) {
    const lost = (how: string): VoltError => unavailable(`the connection to ${httpAddress} ${how}`);
    this.#socket = new Implementation(`${httpAddress.replace(/^http/, "ws").replace(/\/+$/, "")}/api`);
    this.#socket.binaryType = "arraybuffer";
    // A browser does not say why.
    let how = "could not be made; is the node running, and is this page's origin in its http_origins?";
    this.opened = new Promise((resolve, reject) => {
      this.#rejectOpened = reject;
      this.#socket.onopen = () => {
        how = "was lost";
        resolve();
      };
    });
    this.opened.catch(() => {});
    this.#socket.onerror = this.#socket.onclose = () => this.close(lost(how));
    this.#socket.onmessage = ({ data }) => {
      this.#silentIntervals = 0;
      try {
        this.#receive(decodeFrame(new Uint8Array(data as ArrayBuffer), "node"));
      } catch {
        this.close(lost("carried something that is no frame"));
      }
    };
    // A page cannot see the protocol's own pings.
    this.#keepalive = setInterval(() => {
      if (++this.#silentIntervals > 2) this.close(lost("fell silent"));
      else this.#send({ id: 0n, notes: { ping: true } });
    }, limits.keepaliveMs);
  }

  get isBroken(): boolean {
    return this.#failure !== undefined;
  }

  /** A tunnel, as an Invoke call would give it. `finish` forgets it once its call has ended by itself. */
  open(
    forRelay: Pick<Notes, "relay_token" | "onward_pass">,
  ): ClientStream<InvokeResponse, RequestFrame> & { finish(): void } {
    if (this.#failure) throw this.#failure;
    const id = ++this.#lastId;
    const post = ({ token, targetDid = [], iv, requestPayload, clientEnd }: RequestFrame, onSent: () => void): void => {
      const notes = token ? { mesh: true, d: targetDid, ...forRelay } : clientEnd ? { client_end: true } : {};
      if (this.#streams.has(id)) this.#send({ id, notes, token, iv, payload: requestPayload?.value });
      onSent();
    };
    const grant = (credit: number): void => this.#send({ id, notes: { credit } });
    const stream = new MuxStream<InvokeResponse, RequestFrame>(
      { post, grant, costIn: responses.cost, costOut: requests.cost },
      limits,
    );
    this.#streams.set(id, stream);
    return {
      read: () => stream.read(),
      post: (frame) => stream.post(frame),
      ready: () => stream.ready(),
      get congested() {
        return stream.congested;
      },
      end: () => stream.post({ clientEnd: true }),
      cancel: (reason = ended) => {
        if (this.#streams.delete(id)) this.#send({ id, notes: { abort: true } });
        stream.fail(reason);
      },
      finish: () => {
        this.#streams.delete(id);
        stream.fail(ended);
      },
    };
  }

  close(reason: VoltError): void {
    if (this.#failure) return;
    this.#failure = reason;
    clearInterval(this.#keepalive);
    this.#rejectOpened(reason);
    this.#socket.close();
    for (const stream of this.#streams.values()) stream.fail(reason);
    this.#streams.clear();
  }

  #send(frame: SocketFrame): void {
    if (this.#socket.readyState === this.#socket.OPEN) this.#socket.send(encodeFrame(frame));
  }

  #receive({ id, notes, offer, iv, payload }: SocketFrame): void {
    const stream = this.#streams.get(id);
    if (!stream) return;
    if (notes.credit) stream.addCredit(notes.credit);
    if (notes.error) stream.fail(peerError(notes.code ?? Code.Unknown, notes.error));
    else if (offer) stream.receive(create(InvokeResponseSchema, { keyExchange: offer }));
    else if (payload?.length)
      stream.receive(create(InvokeResponseSchema, { iv, responsePayload: { case: "payload", value: payload } }));
    // The node reads no more, and gives no more credit. The reason is in the response just received.
    if (notes.server_end) stream.stopSending(new VoltError(Code.Aborted, "the node has ended the call"));
  }
}
