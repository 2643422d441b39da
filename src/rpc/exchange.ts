import type { PeerCertificate } from "../base/crypto/authority.js";
import type { VoltError } from "../base/errors.js";
import type { Metadata } from "./metadata.js";

/** Messages in both directions, with back-pressure. */
export interface Duplex<In, Out> {
  /** The next message, or undefined once the peer has cleanly finished. Rejects if the stream broke. */
  read(): Promise<In | undefined>;
  /** Queues a message at once. Never throws: after the end of the stream the message is dropped. */
  post(message: Out): void;
  /** Resolves when there is room to post more. Rejects if the stream broke. */
  ready(): Promise<void>;
}

/** A call as its caller holds it. */
export interface ClientStream<In, Out> extends Duplex<In, Out> {
  /** Whether `ready` would wait. */
  readonly congested: boolean;
  /** Half-closes: nothing more will be posted. */
  end(): void;
  /** Gives the call up. Reads and waits fail with the reason. Does nothing after the call has ended. */
  cancel(reason?: VoltError): void;
}

/** A call whose messages are encoded. */
export type RawStream = ClientStream<Uint8Array, Uint8Array>;

/** Reads a stream to its end with `for await`. */
export function messagesOf<T>(stream: Pick<Duplex<T, never>, "read">): AsyncIterable<T> {
  const next = async (): Promise<IteratorResult<T>> => {
    const value = await stream.read();
    return value === undefined ? { done: true, value } : { done: false, value };
  };
  return { [Symbol.asyncIterator]: () => ({ next }) };
}

/** What a caller presented, not yet authenticated. */
export interface Credentials {
  readonly token: string | undefined;
  /** A verified certificate, or the reason why the one shown was not. */
  readonly certificate: PeerCertificate | string | undefined;
  /** The token opened a Volt tunnel, so the caller holds the key that the token names. */
  readonly tunnelled: boolean;
  /** The call came through a relay. */
  readonly relayed: boolean;
  /** The relay that it came through is one on which the node offers only its services. */
  readonly servicesOnly?: boolean;
  /** The call is a tunnel that a relay passed on. */
  readonly onward?: {
    /** The owner lets that relay's callers use this node as a relay. */
    readonly allowed: boolean;
    /** Its caller has a session on the first relay. */
    readonly enrolled: boolean;
  };
  /** The call is a page's tunnel, which this node is to carry on to the relay for which it has signed this pass. */
  readonly onwardPass?: string;
  /** Another member of the pool was dialled, and has forwarded the call. */
  readonly crossed?: boolean;
  /** The caller's IP address. Empty through a relay, which could claim any. */
  readonly address: string;
  /** When the token arrived, which in a tunnel can be long before the method is named. */
  readonly presentedMs: number;
}

export type Encoding = "binary" | "json";

/** What it takes to pass a call on to another server. */
export interface GrpcDetails extends FrameSink {
  readonly metadata: Metadata;
  /** Does nothing after the first message. */
  postHeaders(headers: Metadata): void;
  /** For one listener, at less cost than the exchange's signal. It runs at once if the call has been aborted. */
  onAbort(listener: (reason: VoltError) => void): void;
}

/** Takes messages with their frames, to pass them on as they are. */
export interface FrameSink {
  readonly congested: boolean;
  postFrames(bytes: Buffer): void;
  ready(): Promise<void>;
}

/** One call as a transport hands it to the dispatcher: encoded messages, and no socket. */
export interface Exchange extends Duplex<Uint8Array, Uint8Array> {
  readonly credentials: Credentials;
  readonly encoding: Encoding;
  /** Set on gRPC's own transport, which alone has trailers. */
  readonly grpc?: GrpcDetails;
  /** The same object for all calls on one HTTP/2 connection. */
  readonly connection?: object;
  /** Aborted, with a VoltError, when the call is cancelled, lost or stopped by the node. */
  readonly signal: AbortSignal;
  /** Whether `ready` would wait. */
  readonly congested: boolean;
  /** Fails pending reads and waits. What is posted before `end` still goes out, if the caller is there. */
  abort(reason: VoltError): void;
  /** As `post`, for a message in pieces, which must not change afterwards. */
  postPieces?(pieces: readonly Uint8Array[]): void;
  /** Refuses larger requests before they are buffered, where the transport can. */
  limitRequests?(maxBytes: number, advice: string): void;
  /** Ends the call after all that was posted. A status in the trailers is sent as it is. */
  end(error?: VoltError, trailers?: Metadata): void;
}

/** What the gRPC port is told of a connection that comes through a TLS tunnel. */
export interface TunnelledConnection extends Pick<Credentials, "servicesOnly"> {
  /** Called with each call's credentials. */
  onCall(credentials: Credentials): void;
  /** Called once the caller has authenticated. */
  onAuthenticated(): void;
}
