// A guest calls a web server on a machine that takes no connections. All three parties are in this one process.
import { once } from "node:events";
import { mkdtemp, rm } from "node:fs/promises";
import { createServer, get } from "node:http";
import { tmpdir } from "node:os";
import { text } from "node:stream/consumers";
import { AdminAPI, ForwardAPI, join, PolicyDecision, VoltClient } from "voltmesh/client";
import { startNode } from "voltmesh/node";

const folder = await mkdtemp(`${tmpdir()}/voltmesh-`);

// On a machine that all can reach.
const relay = await startNode({ dataDir: `${folder}/relay`, relay: "open" });

// Behind NAT: a private server, and a node that dials the relay.
const server = createServer((_request, response) => response.end("hello from behind NAT"));
await once(server.listen(0, "127.0.0.1"), "listening");
const home = await startNode({ dataDir: `${folder}/home`, via: [relay.volt] });
await home.attached();
const owner = home.client();
const address = `127.0.0.1:${server.address().port}`;
const { resource } = await owner.service(ForwardAPI).expose({ resource: { name: "web" }, address });
const shares = [{ resourceId: resource.id, access: "read", decision: PolicyDecision.PERMIT }];
const invitation = await owner.service(AdminAPI).createInvitation({ shares });

// Anywhere else: a guest, who knows no address but the relay's.
const volt = { ...home.volt, address: "", relay: relay.volt };
const { config } = await join({ client_name: "guest", volt }, { exchangeToken: invitation.code });
const guest = new VoltClient(config);
const socket = await guest.forward(resource.id);
const [response] = await once(get("http://home/", { createConnection: () => socket }), "response");
console.log(await text(response));

socket.destroy();
guest.close();
server.close();
await home.close();
await relay.close();
await rm(folder, { recursive: true });
