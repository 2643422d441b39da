import type { VNode } from "preact";
import { useEffect } from "preact/hooks";
import { hasCode } from "../../base/errors.js";
import { AccountAPI, Code, FleetAPI, type VoltClient } from "../../client/browser/index.js";
import { Button, Notices } from "./actions.js";
import { Problem, Text } from "./components.js";
import { hasRight, useLoaded, usePrivilege, useRight, useSession } from "./hooks.js";
import { hashOf, hashOn } from "./route.js";
import type { UploadQueue } from "./uploads.js";
import { AccountView } from "./views/account.js";
import { AuditView } from "./views/audit.js";
import { DatabaseView } from "./views/database.js";
import { DocumentsView } from "./views/documents.js";
import { FilesView } from "./views/files/files.js";
import { UploadPanel } from "./views/files/upload-panel.js";
import { FleetView } from "./views/fleet/fleet.js";
import { MeshView } from "./views/mesh.js";
import { loadRequests, RequestsView } from "./views/requests.js";
import { SessionsView } from "./views/sessions.js";
import { TerminalView } from "./views/terminal.js";
import { WireView } from "./views/wire/wire.js";

export interface ShellProps {
  /** The view, and what it shows. */
  readonly names: readonly string[];
  /** The node's name, if that is known already. */
  readonly name: string | undefined;
  readonly uploads: UploadQueue;
  signOut(): Promise<void>;
}

const tabs = {
  fleet: "Fleet",
  files: "Files",
  terminal: "Terminal",
  requests: "Requests",
  mesh: "Mesh",
  sessions: "Sessions",
  audit: "Audit log",
  account: "Account",
};

const unless =
  (...codes: Code[]) =>
  (error: unknown): undefined | Promise<never> =>
    codes.some((code) => hasCode(error, code)) ? undefined : Promise.reject(error);

async function nameOf(client: VoltClient): Promise<string | undefined> {
  return (await hasRight(client, client.nodeId, "read")) ? (await client.resources.get("/")).name : undefined;
}

/** Whether the node is a controller, and the caller may see its fleet. This refusal is not audited. */
async function hasFleet(client: VoltClient): Promise<boolean> {
  const located = await client
    .service(FleetAPI)
    .locateFleetDevices({ name: "controller" })
    .catch(unless(Code.PermissionDenied, Code.FailedPrecondition, Code.Unavailable));
  return located?.devices[0]?.contact?.id === client.nodeId;
}

/** The navigation, around the view that the route names. */
export function Shell({ names, name: known, uploads, signOut }: ShellProps): VNode {
  const { client, isDevice, isOnline, rules } = useSession();
  const [view = "", id = "", ...rest] = names;
  const requests = useLoaded((signal) => loadRequests(client, signal), [], { onChange: true, everyMs: 5000 });
  const name = useLoaded(() => nameOf(client), []).value || known || "voltmesh";
  const user = useLoaded(
    async () =>
      isDevice ? undefined : (await client.service(AccountAPI).getUser({}).catch(unless(Code.NotFound)))?.user,
    [],
  );
  const shown: Record<string, unknown> = {
    fleet: useLoaded(async () => !isDevice && hasFleet(client), [rules]).value,
    files: true,
    terminal: useRight(client.nodeId, "volt:command-invoke"),
    requests: true,
    sessions: true,
    account: user.value,
    mesh: usePrivilege("get-status"),
    audit: usePrivilege("read-audit"),
  };
  const waiting = requests.value?.filter(({ did, isForRight }) => !isForRight || did !== client.identityId).length;
  const current = Object.hasOwn(tabs, view) ? view : "files";
  useEffect(() => {
    document.title = `${tabs[current as keyof typeof tabs]} · ${name}`;
  }, [current, name]);

  const views: Record<string, VNode> = {
    fleet: <FleetView page={id} />,
    terminal: <TerminalView />,
    requests: <RequestsView requests={requests} />,
    mesh: <MeshView />,
    sessions: <SessionsView />,
    audit: <AuditView />,
    account: <AccountView user={user} />,
    wire: <WireView id={id} />,
    database: <DatabaseView id={id} />,
    synapse: <DocumentsView id={id} documentId={rest[0]} />,
  };
  return (
    <div class="shell">
      <header class="side">
        <div class="brand">
          <img src="icon.svg" alt="" width="26" height="26" />
          <Text of={name} />
        </div>
        <nav aria-label="Views">
          {isDevice && (
            <a class="tab" href={hashOn("", "fleet")}>
              ← Fleet
            </a>
          )}
          {Object.entries(tabs)
            .filter(([key]) => shown[key])
            .map(([key, label]) => (
              <a key={key} class="tab" href={hashOf(key)} aria-current={key === current ? "page" : undefined}>
                {label}
                {key === "requests" && !!waiting && <span class="count">{waiting}</span>}
              </a>
            ))}
        </nav>
        <Button onClick={signOut}>Sign out</Button>
      </header>
      <main key={names.join("/")}>
        <Notices class="toast">
          <Problem of={isOnline ? "" : "The node does not answer. Trying again…"} />
          <UploadPanel queue={uploads} />
          {Object.hasOwn(views, view) ? views[view] : <FilesView id={id} names={rest} uploads={uploads} />}
        </Notices>
      </main>
    </div>
  );
}
