import { readSync, writeSync } from "node:fs";
import type { Socket } from "node:net";
import { pause } from "../../base/async/abort.js";
import { Code, systemCode, VoltError } from "../../base/errors.js";
import type { Launch, OnOutput, Program, Size } from "./program.js";

const endOfFile = Buffer.of(4);
const retryMs = 5;
/** More than a terminal holds, so that a process which goes on writing cannot keep the node here. */
const maxLastReads = 64;

/** Runs a program on a pseudo-terminal. */
export async function runOnTerminal(
  { file, args, cwd, env }: Launch,
  size: Size,
  onOutput: OnOutput,
): Promise<Program> {
  const { spawn } = await import("@lydell/node-pty").catch(() => {
    throw new VoltError(
      Code.Unimplemented,
      "this node has no terminals, since @lydell/node-pty does not load there; use --no-tty",
    );
  });
  // With an encoding the terminal is set up for UTF-8, so that a backspace takes a whole character.
  const pty = spawn(file, args, { cwd, env, ...size });
  const { fd, _socket: socket } = pty as unknown as { fd: number; _socket: Socket };
  // Latin-1 has a character for each byte, so nothing is lost.
  socket.setEncoding("latin1").on("error", () => {});
  socket.on("data", (text: string) => {
    const waiting = onOutput("data", Buffer.from(text, "latin1"));
    const resume = (): void => void socket.resume();
    if (waiting) socket.pause();
    waiting?.then(resume, resume);
  });
  readBeforeClosing(socket, fd, (bytes) => void onOutput("data", bytes)?.catch(() => {}));
  const exited = new Promise<number>((resolve) =>
    pty.onExit(({ exitCode, signal }) => resolve(signal ? 128 + signal : exitCode)),
  );
  let isAtLineStart = true;

  /** node-pty's own `write` stops the whole process for as long as the terminal is full. */
  async function write(bytes: Uint8Array): Promise<void> {
    if (bytes.length > 0) isAtLineStart = [10, 13].includes(bytes.at(-1) as number);
    // Once the socket is destroyed, its descriptor may be another file's.
    for (let offset = 0; offset < bytes.length && !socket.destroyed; ) {
      try {
        offset += writeSync(fd, bytes, offset);
      } catch (error) {
        if (systemCode(error) !== "EAGAIN") return;
        await pause(retryMs);
      }
    }
  }

  return {
    pid: pty.pid,
    exited,
    drain: () => exited,
    write,
    // Within a line, the first only passes that on.
    endInput: () => write(isAtLineStart ? endOfFile : Buffer.concat([endOfFile, endOfFile])),
    resize: ({ cols, rows }) => socket.destroyed || pty.resize(cols, rows),
    close: () => void socket.destroy(),
  };
}

/** node-pty closes the terminal soon after the program's exit, with whatever has not been read. */
function readBeforeClosing(socket: Socket, fd: number, onBytes: (bytes: Buffer) => void): void {
  const destroy = socket.destroy.bind(socket);
  socket.destroy = (error) => {
    if (socket.destroyed) return socket;
    // Each of these is also a "data" event.
    while (socket.read() !== null);
    try {
      for (let reads = 0; reads < maxLastReads; reads++) {
        const buffer = Buffer.allocUnsafe(16 * 1024);
        const length = readSync(fd, buffer);
        if (length === 0) break;
        onBytes(buffer.subarray(0, length));
      }
    } catch {
      // The terminal is empty.
    }
    return destroy(error);
  };
}
