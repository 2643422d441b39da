import { Queue } from "../../src/base/async/queue.js";
import { VoltError } from "../../src/base/errors.js";

const maxUnreadBytes = 1024 * 1024;
const callEnded = new VoltError(1, "the call has ended");

/** A call of grpc-js's own client, in the shape of ours. */
export function grpcJsStream(call) {
  const inbox = new Queue();
  let [failure, writable, written] = [undefined, true, Promise.resolve()];
  call.on("data", (message) => {
    inbox.push(message, message.length);
    if (inbox.bytes > maxUnreadBytes) call.pause();
  });
  // "status" brings the same news, and "end" follows once the last message has been taken.
  call.on("error", () => {});
  call.on("status", ({ code, details }) => {
    [failure, writable] = [code ? new VoltError(code, details) : undefined, false];
  });
  call.on("end", () => inbox.close(failure));
  return {
    read() {
      if (inbox.bytes <= maxUnreadBytes) call.resume();
      return inbox.read();
    },
    post(message) {
      if (writable) written = new Promise((resolve) => call.write(Buffer.from(message), () => resolve()));
    },
    ready: () => written,
    end() {
      if (writable) call.end();
      writable = false;
    },
    cancel(reason = callEnded) {
      writable = false;
      if (!inbox.closed) inbox.fail(reason);
      call.cancel();
    },
  };
}
