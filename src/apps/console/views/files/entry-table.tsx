import type { ComponentChildren, VNode } from "preact";
import { bytesText, printable } from "../../../../base/text.js";
import { Badge, Table, Text, When } from "../../components.js";
import { type Entry, keyOf, originalOf } from "./entries.js";

const icons: Record<Entry["kind"], string> = {
  folder: "M2.5 5.5v10h15v-8h-8l-2-3h-5z",
  file: "M5 2.5h6.5l3.5 3.5v11.5h-10zM11 3v3.5h3.5",
  wire: "M2 10h3l2.5-6 4.5 12 2.5-6h3.5",
  synapse: "M7 3.5c-3 0 0 6.5-3.5 6.5 3.5 0 .5 6.5 3.5 6.5M13 3.5c3 0 0 6.5 3.5 6.5-3.5 0-.5 6.5-3.5 6.5",
  database: "M4 5c0-3 12-3 12 0s-12 3-12 0v10c0 3 12 3 12 0V5M4 10c0 3 12 3 12 0",
  person: "M10 9.5a3 3 0 100-6 3 3 0 000 6zM4 17c0-6 12-6 12 0",
  secret: "M4.5 9h11v8h-11zM7 9V6a3 3 0 016 0v3",
  key: "M6 13a3 3 0 100-6 3 3 0 000 6zM9 10h8.5v3M14 10v2.5",
  other: "M10 3l6 3.5v7l-6 3.5-6-3.5v-7z",
};

interface Props {
  readonly entries: readonly Entry[] | undefined;
  readonly empty: string;
  /** With it, each entry has a checkbox. */
  readonly selection?: { has(entry: Entry): boolean; toggle(entry: Entry): void } | undefined;
  onPreview(entry: Entry): void;
  actions(entry: Entry): ComponentChildren;
}

export function EntryTable({ entries, empty, selection, onPreview, actions }: Props): VNode {
  function nameOf(entry: Entry): VNode {
    const { name, kind, hash } = entry;
    const text = <Text of={name} />;
    return (
      <span class="named">
        {selection && (
          <input
            type="checkbox"
            aria-label={`Select ${printable(name)}`}
            checked={selection.has(entry)}
            onChange={() => selection.toggle(entry)}
          />
        )}
        <svg class="icon" width="20" height="20" role="img" aria-label={kind}>
          <path d={icons[kind]} />
        </svg>
        {kind === "file" ? (
          <button type="button" class="plain" onClick={() => onPreview(entry)}>
            {text}
          </button>
        ) : hash ? (
          <a href={hash}>{text}</a>
        ) : (
          text
        )}
        {originalOf(entry) !== undefined && <Badge tone="warn">conflict</Badge>}
      </span>
    );
  }
  return (
    <Table
      items={entries}
      empty={empty}
      keyOf={keyOf}
      columns={{
        Name: nameOf,
        "Size.": ({ kind, size }) => (
          <span class="quiet">{kind === "file" ? bytesText(size) : kind === "synapse" ? "documents" : kind}</span>
        ),
        "Changed.": ({ modified }) => <When ms={modified} />,
      }}
      actions={actions}
    />
  );
}
