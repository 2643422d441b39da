// A closed relay that does to each tunnel's frames what the file "mode" in its folder says.
import { existsSync, readFileSync } from "node:fs";
import { Dispatcher } from "#built/rpc/dispatcher.js";
import { startNode } from "#built/server/index.js";

const [, , dataDir, host] = process.argv;
const earlier = [];
const tricks = {
  honest: (frame) => [frame],
  withhold: () => [],
  replay: (frame) => [...earlier, frame],
  forge: (frame) => [Uint8Array.from(frame, (byte, index) => (index === frame.length >> 1 ? byte ^ 1 : byte))],
};

const { serve } = Dispatcher.prototype;
Dispatcher.prototype.serve = function (path, exchange) {
  const postPieces = exchange.postPieces?.bind(exchange);
  if (path.endsWith("/Invoke"))
    exchange.postPieces = (pieces) => {
      const frame = Buffer.concat(pieces);
      const mode = existsSync(`${dataDir}/mode`) ? readFileSync(`${dataDir}/mode`, "utf8") : "honest";
      if (mode === "honest" && earlier.push(frame) > 20) earlier.shift();
      else if (mode !== "honest") console.log(mode);
      for (const each of (tricks[mode] ?? tricks.withhold)(frame)) postPieces([each]);
    };
  return serve.call(this, path, exchange);
};

await startNode({ dataDir, host, port: 443, relay: "closed" });
console.log("ready");
