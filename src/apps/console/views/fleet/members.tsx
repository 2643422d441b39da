import type { VNode } from "preact";
import { useState } from "preact/hooks";
import { FleetAPI, type FleetMember } from "../../../../client/browser/index.js";
import { Button, Dialog, useDialog } from "../../actions.js";
import { Badge, Field, Problem, Search, Table, Text, type Tone, When } from "../../components.js";
import { useLoaded, useSession } from "../../hooks.js";
import { hashOn } from "../../route.js";
import { countOf, wordsIn } from "../../wording.js";
import { labelsIn, labelTexts, Tags } from "./labels.js";

interface DialogProps {
  readonly member: FleetMember;
  onDone(): void;
  onClose(): void;
}

const refreshMs = 3000;

function stateOf({ kind, state, online }: FleetMember): [text: string, tone: Tone] {
  if (state !== "active") return [state, "quiet"];
  return kind !== "device" ? [state, "good"] : online ? ["online", "good"] : ["offline", "bad"];
}

function pushStatusOf({ state, behind, progress }: FleetMember): string {
  return state !== "active" ? "" : behind.length > 0 ? "behind" : progress.length > 0 ? "current" : "";
}

function matches(member: FleetMember, words: readonly string[]): boolean {
  const { name, groups, labels, version, id } = member;
  const text = [name, stateOf(member)[0], pushStatusOf(member), ...groups, ...labelTexts(labels), version]
    .join(" ")
    .toLowerCase();
  return words.every((word) => text.includes(word) || word === id);
}

function EditDialog({ member, onDone, onClose }: DialogProps): VNode {
  const api = useSession().client.service(FleetAPI);
  async function save({ name = "", groups: typed, labels }: Record<string, string>): Promise<void> {
    const groups = wordsIn(typed);
    if (groups.length === 0) throw new Error("A member needs at least one group.");
    const removed = Object.fromEntries(Object.keys(member.labels).map((label) => [label, ""]));
    // Only what was edited, so that someone else's change to the rest stays.
    const changes = {
      ...(name !== member.name && { name }),
      ...(groups.join() !== member.groups.join() && { groups }),
      ...(labels !== labelTexts(member.labels).join(", ") && { labels: { ...removed, ...labelsIn(labels) } }),
    };
    if (Object.keys(changes).length > 0) await api.updateFleetMember({ member: member.id, ...changes }).then(onDone);
  }
  return (
    <Dialog title={`Edit ${member.name}`} submit="Save" onSubmit={save} onClose={onClose}>
      <Field label="Name" name="name" defaultValue={member.name} required />
      <Field label="Groups" name="groups" defaultValue={member.groups.join(", ")} required />
      <Field
        label="Labels"
        name="labels"
        defaultValue={labelTexts(member.labels).join(", ")}
        placeholder="site=north, floor=2"
      />
    </Dialog>
  );
}

function RetireDialog({ member, onDone, onClose }: DialogProps): VNode {
  const api = useSession().client.service(FleetAPI);
  const [leftToDo, setLeftToDo] = useState<string[]>();
  async function retire(): Promise<string | false> {
    const { secrets, warnings } = await api.retireFleetMember({ member: member.id });
    onDone();
    setLeftToDo([...secrets.map((path) => `Rotate the secret ${path}, which it was sent.`), ...warnings]);
    return secrets.length + warnings.length === 0 && `Retired ${member.name}.`;
  }
  return (
    <Dialog
      title={leftToDo ? `Retired ${member.name}` : `Retire ${member.name}?`}
      submit={leftToDo ? undefined : "Retire"}
      onSubmit={retire}
      onClose={onClose}
    >
      {(leftToDo ?? ["It loses its access on every device and relay, for good. This cannot be undone."]).map((text) => (
        <p key={text}>
          <Text of={text} />
        </p>
      ))}
    </Dialog>
  );
}

export function Members({
  kind,
  mayManage,
}: {
  readonly kind: "device" | "person";
  readonly mayManage: boolean;
}): VNode {
  const api = useSession().client.service(FleetAPI);
  const [text, setText] = useState("");
  const [dialog, open] = useDialog();
  const { value, problem, reload } = useLoaded(
    async (signal) =>
      (await api.listFleetMembers({ ownFleetOnly: true }, { signal })).members.filter((member) => member.kind === kind),
    [],
    { everyMs: refreshMs },
  );
  const isActive = ({ state }: FleetMember): boolean => state === "active";
  const active = value?.filter(isActive) ?? [];
  const words = text.toLowerCase().split(/\s+/);
  const found = value
    ?.filter((member) => matches(member, words))
    .sort((a, b) => Number(isActive(b)) - Number(isActive(a)));
  const isDevices = kind === "device";
  const counts = [
    countOf(active.length, "device"),
    `${active.filter(({ online }) => online).length.toLocaleString()} online`,
    `${active.filter(({ behind }) => behind.length > 0).length.toLocaleString()} behind`,
  ];
  return (
    <section class="card stack">
      <Problem of={problem} />
      <div class="row">
        <Search label="Find by name, group, label or state" onText={setText} />
        {value && isDevices && <span class="quiet">{counts.join(" · ")}</span>}
      </div>
      <Table
        items={problem ? [] : found}
        empty={
          text
            ? "Nothing matches."
            : `There is none yet. ${isDevices ? "A device enrols with a key." : "A person joins with an invitation."}`
        }
        keyOf={({ id }) => id}
        columns={{
          Name: (member) =>
            isDevices && isActive(member) ? (
              <a href={hashOn(member.id, "files")}>
                <Text of={member.name} />
              </a>
            ) : (
              <Text of={member.name} />
            ),
          "State.": (member) => <Badge tone={stateOf(member)[1]}>{stateOf(member)[0]}</Badge>,
          "Last seen.": ({ online, lastSeen }) => (online ? <span class="quiet">now</span> : <When ms={lastSeen} />),
          "Groups and labels": ({ groups, labels }) => <Tags of={[...groups, ...labelTexts(labels)]} />,
          ...(isDevices && {
            Pushes: (member: FleetMember) =>
              pushStatusOf(member) === "behind" ? (
                <details class="small">
                  <summary class="warn">behind</summary>
                  <Text of={member.behind.join("; ")} />
                </details>
              ) : (
                pushStatusOf(member) && <span class="quiet small">current</span>
              ),
          }),
        }}
        actions={(member) =>
          mayManage &&
          isActive(member) && (
            <>
              <Button
                label={`Edit ${member.name}`}
                onClick={() => open((onClose) => <EditDialog member={member} onDone={reload} onClose={onClose} />)}
              >
                Edit
              </Button>
              <Button
                label={`Retire ${member.name}`}
                onClick={() => open((onClose) => <RetireDialog member={member} onDone={reload} onClose={onClose} />)}
              >
                Retire
              </Button>
            </>
          )
        }
      />
      {dialog}
    </section>
  );
}
