import type { VNode } from "preact";
import { useState } from "preact/hooks";
import { type PublicLink, WebAPI } from "../../../../client/browser/index.js";
import { Button, Dialog, useAction } from "../../actions.js";
import { Choice, Copyable, Problem, ShortId, Text, When } from "../../components.js";
import { useLoaded, useSession } from "../../hooks.js";
import type { Entry } from "./entries.js";
import { type Holder, type Level, levels, loadSharing, type Sharing, setLevel } from "./sharing.js";

const levelOptions = (Object.keys(levels) as Level[]).map((level) => [level, levels[level].text] as const);

function HolderRow({
  holder,
  onLevel,
}: {
  readonly holder: Holder;
  readonly onLevel: ((level: Level | "none") => Promise<void>) | undefined;
}): VNode {
  const { id, name, level, notes } = holder;
  const { run } = useAction();
  const options = [
    ...levelOptions,
    ["none", level === "none" ? "no right of its own" : "remove"] as const,
    ...(level === "other" ? [["other", "other rules"] as const] : []),
  ];
  return (
    <li class="row">
      <span class="grow">
        <Text of={name} /> {id.startsWith("did:") && <ShortId of={id} />}
        {notes.map((note) => (
          <div key={note} class="quiet small">
            <Text of={note} />
          </div>
        ))}
      </span>
      {onLevel ? (
        <Choice<Holder["level"]>
          label={`Right of ${name}`}
          value={level}
          options={options}
          onChoice={(chosen) => chosen !== "other" && run(() => onLevel(chosen))}
        />
      ) : (
        <span class="quiet">{options.find(([key]) => key === level)?.[1]}</span>
      )}
    </li>
  );
}

function Links({ entry, sharing }: { readonly entry: Entry; readonly sharing: Sharing | undefined }): VNode {
  const api = useSession().client.service(WebAPI);
  const { resourceId, filePath } = entry.address;
  const [url, setUrl] = useState("");
  const { value, problem, reload } = useLoaded(
    async (signal) => (await api.listLinks({ resourceId }, { signal })).links,
    [],
  );
  const covers = (link: PublicLink): boolean =>
    !link.filePath || !filePath || `${filePath}/`.startsWith(`${link.filePath}/`);
  const targetOf = (link: PublicLink): string =>
    link.filePath || (sharing?.line.find(({ id }) => id === link.resourceId)?.name ?? "");
  async function withdraw({ id }: PublicLink): Promise<void> {
    await api.deleteLink({ id }).then(reload);
    setUrl("");
  }
  return (
    <>
      <h2>Public links</h2>
      <Problem of={problem} />
      {value?.filter(covers).map((link) => (
        <div class="row" key={link.id}>
          <span class="grow">
            Anyone with the link can download <Text of={`“${targetOf(link)}”`} /> until <When ms={link.expires} />
          </span>
          <Button onClick={() => withdraw(link)}>Withdraw</Button>
        </div>
      ))}
      <div class="row">
        <span class="grow quiet small">
          A new link works for a day, or until this tab's session ends if that is sooner.
        </span>
        <Button
          onClick={() =>
            api
              .createLink(entry.address)
              .then((made) => setUrl(made.url))
              .then(reload)
          }
        >
          Make a link
        </Button>
      </div>
      {url && <Copyable label="Link" text={url} />}
    </>
  );
}

export function ShareDialog({ entry, onClose }: { readonly entry: Entry; onClose(): void }): VNode {
  const { client } = useSession();
  const { resourceId, filePath } = entry.address;
  const [who, setWho] = useState("");
  const [level, chooseLevel] = useState<Level>("read");
  const {
    value: sharing,
    problem,
    reload,
  } = useLoaded((signal) => loadSharing(client, resourceId, signal), [], { everyMs: 5000 });
  const others = sharing?.people.filter(({ id }) => id !== client.identityId && id !== entry.owner) ?? [];
  const set = (id: string, chosen: Level | "none"): Promise<void> =>
    setLevel(client, resourceId, id, chosen).finally(reload);
  return (
    <Dialog title={`Share ${entry.name}`} onClose={onClose}>
      <Problem of={problem} />
      {filePath ? (
        <p class="quiet">A folder on the node's disk is shared as a whole. These are its rights.</p>
      ) : (
        <div class="row">
          <Choice
            label="With"
            value={who}
            options={[
              ["", others.length > 0 ? "With…" : "Nobody else has joined yet"],
              ...others.map(({ id, name }) => [id, `${name} (${id.slice(9, 17)})`] as const),
            ]}
            onChoice={setWho}
          />
          <Choice label="Right" value={level} options={levelOptions} onChoice={chooseLevel} />
          <Button main disabled={!who} onClick={() => set(who, level)}>
            Share
          </Button>
        </div>
      )}
      <ul class="stack list people" aria-label="Who has access">
        {sharing?.owners.map(({ id, text }) => (
          <li key={id}>
            <Text of={text} />
          </li>
        ))}
        {sharing?.holders.map((holder) => (
          <HolderRow
            key={holder.id}
            holder={holder}
            onLevel={filePath ? undefined : (chosen) => set(holder.id, chosen)}
          />
        ))}
      </ul>
      <p class="quiet small">
        The node's owner can always reach it. Rules on folders that you do not own may be missing here.
      </p>
      {["file", "folder"].includes(entry.kind) && <Links entry={entry} sharing={sharing} />}
    </Dialog>
  );
}
