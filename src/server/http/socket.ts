import type { Socket } from "node:net";
import { create } from "@bufbuild/protobuf";
import type { WebSocket } from "ws";
import { callerGone, toVoltError, unavailable } from "../../base/errors.js";
import { envelopeBytes, overLimit } from "../../base/limits.js";
import { type InvokeRequest, InvokeRequestSchema, VoltAPI } from "../../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import type { Credentials } from "../../rpc/exchange.js";
import { methodPath } from "../../rpc/route.js";
import { lastFrame, type ResponseFrame, requests, responses } from "../../rpc/tunnel/frames.js";
import type { TargetStream } from "../../rpc/tunnel/mux-exchange.js";
import { MuxStream } from "../../rpc/tunnel/mux-stream.js";
import { OnwardExchange } from "../../rpc/tunnel/onward.js";
import { decodeFrame, encodeFrame, type SocketFrame } from "../../rpc/tunnel/socket-frames.js";
import { noVoltTunnels, type TunnelTarget } from "../../rpc/tunnel/target.js";
import { serveVoltTunnel } from "../../rpc/tunnel/volt-target.js";
import type { IncomingConnection } from "../incoming-connections.js";
import type { RequestInfo } from "./request-policy.js";

interface Tunnel {
  readonly stream: TargetStream;
  /** Its caller is our own client. */
  readonly mesh: boolean;
}

/** With more than this unread in a tunnel without flow control, the whole socket waits. */
const pauseBytes = 1024 * 1024;
const resumePollMs = 5;
const normalClosure = 1000;
const tryAgainLater = 1013;

/** One WebSocket, which carries a Volt tunnel for each call: to this node, or through it. */
export class TunnelSocket {
  readonly #tunnels = new Map<bigint, Tunnel>();
  #heard = true;
  #isUnauthenticated = true;
  /** It has shown no session, and reached no node through this one. An open relay admits it all the same. */
  #isStranger = true;
  /** Tunnels that have ended, and whose last frame the peer has not taken. They still count. */
  #lingering = 0;
  /** Runs from the end of the last call, since pings alone must not keep a stranger's socket open. */
  readonly #idleTimer: NodeJS.Timeout;

  constructor(
    private readonly socket: WebSocket,
    private readonly info: RequestInfo,
    private readonly target: TunnelTarget,
    private readonly incoming: IncomingConnection | undefined,
  ) {
    if (incoming) incoming.evict = ({ message }) => this.#close(tryAgainLater, message);
    const keepalive = setInterval(() => this.#probe(), target.limits.keepaliveMs);
    this.#idleTimer = setTimeout(() => {
      if (this.#isStranger && this.#tunnels.size === 0)
        this.#close(normalClosure, "idle, with no session (idleSocketMs)");
    }, target.limits.idleSocketMs);
    socket.on("error", () => {});
    socket.on("pong", () => {
      this.#heard = true;
    });
    socket.on("message", (data: Buffer) => {
      this.#heard = true;
      if (data.length === 0) return this.#replacePings(keepalive);
      try {
        this.#receive(decodeFrame(data, "caller"));
      } catch {
        socket.close(1002, "that is no frame of the Volt web protocol");
      }
    });
    socket.on("close", () => {
      clearInterval(keepalive);
      clearTimeout(this.#idleTimer);
      for (const { stream } of this.#tunnels.values()) stream.fail(callerGone);
    });
  }

  #close(code: number, why: string): void {
    this.socket.close(code, why.slice(0, 120));
    this.socket.terminate();
  }

  #probe(): void {
    if (!this.#heard && !this.socket.isPaused) this.socket.terminate();
    this.#heard = false;
    this.socket.ping();
  }

  /** Only the Rust client sends an empty message, and a ping makes it panic. TCP's own probes find out if it has gone. */
  #replacePings(timer: NodeJS.Timeout): void {
    clearInterval(timer);
    (this.socket as unknown as { _socket: Socket })._socket.setKeepAlive(true, this.target.limits.keepaliveMs);
  }

  #receive({ id, notes, token, iv, payload }: SocketFrame): void {
    if (notes.ping) this.#answer({ id, notes: { ping: true } });
    if (token && !this.#tunnels.has(id)) this.#open(id, token, notes);
    const { stream, mesh } = this.#tunnels.get(id) ?? {};
    if (!stream || token) return;
    if (notes.abort) stream.fail(callerGone);
    if (Number.isSafeInteger(notes.credit)) stream.addCredit(notes.credit as number);
    if (!payload?.length && !notes.client_end) return;
    const requestPayload = payload?.length
      ? ({ case: mesh ? "payload" : "jsonPayload", value: payload } as const)
      : undefined;
    stream.receive(create(InvokeRequestSchema, { iv, requestPayload, clientEnd: notes.client_end === true }));
    if (!mesh && stream.backlogBytes > pauseBytes) this.#waitFor(stream);
  }

  #waitFor(stream: TargetStream): void {
    if (this.socket.isPaused) return;
    this.socket.pause();
    const timer = setInterval(() => {
      if (stream.backlogBytes > pauseBytes) return;
      clearInterval(timer);
      this.socket.resume();
    }, resumePollMs);
  }

  #open(id: bigint, token: string, notes: SocketFrame["notes"]): void {
    const { limits } = this.target;
    if (this.#tunnels.size + this.#lingering >= limits.maxCallsPerConnection) {
      const { code, message } = overLimit("the socket has too many calls", limits, "maxCallsPerConnection");
      this.#answer({ id, notes: { error: message, code } });
      return;
    }
    const mesh = notes.mesh === true;
    const targetDid = (notes.d ?? []).map(String);
    const hopIndex = targetDid[0] === this.target.nodeId ? 1 : 0;
    const isOnward = hopIndex < targetDid.length;
    const link = {
      post: (frame: ResponseFrame, onSent: () => void) => {
        if (isOnward && frame.keyExchange) this.#markKnown();
        this.#send(id, frame, onSent);
      },
      grant: mesh ? (credit: number) => this.socket.send(encodeFrame({ id, notes: { credit } })) : undefined,
      costIn: requests.cost,
      costOut: responses.cost,
    };
    const stream: TargetStream = new MuxStream<InvokeRequest, ResponseFrame>(link, limits);
    this.#tunnels.set(id, { stream, mesh });
    const first = create(InvokeRequestSchema, { token, targetDid, hopIndex, targetServiceId: String(notes.s ?? "") });
    void this.#serve(stream, first, isOnward, notes)
      .catch((error: unknown) => stream.post(lastFrame(toVoltError(error))))
      .finally(() => {
        this.#tunnels.delete(id);
        if (this.#isStranger && this.socket.readyState === this.socket.OPEN) this.#idleTimer.refresh();
        stream.fail(callerGone);
      });
  }

  async #serve(
    stream: TargetStream,
    first: InvokeRequest,
    isOnward: boolean,
    notes: SocketFrame["notes"],
  ): Promise<void> {
    const { target, info } = this;
    const { dispatcher, now } = target;
    const credentialsOf = (token: string): Credentials => ({
      token,
      certificate: undefined,
      tunnelled: true,
      relayed: false,
      address: info.address,
      presentedMs: now(),
    });
    if (isOnward) {
      // No key exchange here shows that the token is the caller's own, so over plain HTTP it is only passed on.
      if (notes.relay_token) info.requireSecure("a closed relay's token");
      const credentials = {
        ...credentialsOf(String(notes.relay_token ?? first.token)),
        ...(notes.onward_pass && { onwardPass: String(notes.onward_pass) }),
        tunnelled: false,
        ...(!info.isSecure && { token: undefined }),
      };
      const path = methodPath(VoltAPI.method.invoke);
      if (dispatcher.admits(path, credentials)) this.#markAuthenticated();
      this.#isStranger &&= !dispatcher.knows(credentials);
      return dispatcher.serve(path, new OnwardExchange(stream, credentials, first, false));
    }
    if (dispatcher.knows(credentialsOf(first.token))) {
      this.#markAuthenticated();
      this.#markKnown();
    }
    // Inside TLS, or on this machine, nobody can tamper with the tunnel.
    if (!info.isSecure && !target.takesVoltTunnels()) throw noVoltTunnels;
    await serveVoltTunnel(stream, first, target, credentialsOf);
  }

  #markAuthenticated(): void {
    this.#isUnauthenticated = false;
    this.incoming?.release();
  }

  #markKnown(): void {
    this.#isStranger = false;
    // `ws` fixes its limit when the socket opens, which is before anyone is known.
    const { _receiver: receiver } = this.socket as unknown as { _receiver: { _maxPayload: number } };
    receiver._maxPayload = Math.ceil((this.target.limits.maxContentBytes * 4) / 3) + envelopeBytes;
  }

  #send(
    id: bigint,
    { keyExchange: offer, iv, responsePayload: content, serverEnd }: ResponseFrame,
    onSent: () => void,
  ): void {
    const { message: error, code } = (content?.case === "status" ? content.value : undefined) ?? {};
    const payload = content?.case === "status" ? undefined : content?.value;
    const notes =
      offer || payload
        ? { server_end: serverEnd || undefined }
        : { error: error?.slice(0, 4096) || lost.message, code: code ?? lost.code };
    // Or unread answers to an unauthenticated peer would stay in memory after their pre-auth slots are released.
    if (this.#isUnauthenticated && this.socket.bufferedAmount > 2 * this.target.limits.maxUnsentBytes)
      this.socket.terminate();
    const ends = serverEnd || notes.error ? 1 : 0;
    this.#lingering += ends;
    this.socket.send(encodeFrame({ id, notes, offer, iv, payload }), () => {
      this.#lingering -= ends;
      onSent();
    });
  }

  /** For what needs no tunnel. A peer that asks and does not read gets nothing. */
  #answer(frame: SocketFrame): void {
    if (this.socket.bufferedAmount < this.target.limits.maxUnsentBytes) this.socket.send(encodeFrame(frame));
  }
}

const lost = unavailable("the tunnel ended before its call did");
