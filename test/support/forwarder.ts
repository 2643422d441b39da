import { once } from "node:events";
import { connect, createServer } from "node:net";
import { onTestFinished } from "vitest";

/** A TCP link to a loopback address. Its present connections can be frozen or cut; new ones still work. */
export async function forwarder(address) {
  const sockets = new Set();
  const server = createServer((inner) => {
    link.connections++;
    const outer = connect(Number(link.target.split(":")[1]), "127.0.0.1");
    for (const [from, to] of [
      [inner, outer],
      [outer, inner],
    ]) {
      sockets.add(from.setNoDelay());
      from.on("error", () => {}).on("close", () => sockets.delete(from) && !from.frozen && to.destroy());
      from.pipe(to);
    }
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  const link = {
    address: `127.0.0.1:${server.address().port}`,
    /** Where new connections go. */
    target: address,
    connections: 0,
    /** Returns a way to cut just the frozen connections. */
    freeze() {
      const frozen = [...sockets];
      for (const socket of frozen) Object.assign(socket.unpipe().pause(), { frozen: true });
      return () => link.cut(frozen);
    },
    cut(some = sockets) {
      for (const socket of some) socket.destroy();
    },
  };
  onTestFinished(() => {
    server.close();
    link.cut();
  });
  return link;
}
