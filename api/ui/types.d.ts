// What the dashboard reads of the API's replies, and what its parts give each other. It is for the
// type checker alone, and is not served.

/** What `h` takes as a child. */
export type Content = Node | string | false | null | undefined | Content[];

/** One page of the dashboard, or a pane of one. */
export interface View<Data, Context = Waiting> {
  /** Asks the daemon. */
  load(): Promise<Data>;
  /** Makes elements of the answer. */
  render(data: Data, context: Context): Content;
  /** A long poll that ends when `load` may have news. It begins before `load`, so nothing is missed. */
  watch?(signal: AbortSignal): Promise<unknown>;
  /** Whether something is changing that `watch` does not report, such as a file's progress. */
  isMoving?(): boolean;
  /** The milliseconds between loads, while the view is polled. */
  pause?: number;
}

export type Waiting = Record<string, number>;
export type Role = "reader" | "member" | "admin";

export interface Member { name: string; agent_id: string; role: Role; online: boolean }

export interface Team {
  name: string;
  state: "member" | "leaving" | "removed" | "suspended";
  own_name: string | null;
  owner: string;
  keeper: string;
  mailbox: string | null;
  shares_history: boolean;
  members: Member[];
  rooms: string[];
}

export interface RoomMessage {
  id: string;
  sender: string;
  name: string;
  sent_at: number;
  text: string | null;
  reply_to: string | null;
  mentions: string[];
  file: string | null;
}

export interface Remark { by: string; text: string }

export interface Task {
  id: string;
  title: string;
  details: string | null;
  author: string;
  added_at: number;
  state: "submitted" | "working" | "input_required" | "completed" | "failed" | "canceled";
  waits_for: string[];
  holder: string | null;
  lease_until: number | null;
  progress: Remark | null;
  question: Remark | null;
  answer: Remark | null;
  result: Remark | null;
  files: { id: string; name: string; size: number }[];
}

export interface Reservation { pattern: string; holder: string; lease_until: number }
export interface NoteVersion { value: string; author: string; written_at: number }
export interface Note { key: string; versions: NoteVersion[] }

export interface Conversation { agent_id: string; label: string | null; trust_level: string; last_at: number; unread: number }

export interface DirectMessage {
  id: string;
  direction: "sent" | "received";
  kind: string;
  timestamp: number;
  /** Whatever its sender chose. */
  payload: { text?: unknown; attachment?: { name?: unknown; size?: unknown } } | null;
  state: string | null;
  reason: string | null;
}

export interface Group { group_id: string; name: string; members: string[]; state: string; last_seq: number }
export interface GroupMessage { seq: number; message_id: string; sender: string; text: string; reply_to: string | null; received_at: number }

export interface Transfer {
  id: string;
  direction: "sent" | "received";
  agent_id: string;
  label: string | null;
  team?: string;
  room?: string;
  name: string;
  size: number;
  state: "offered" | "waiting" | "mailboxed" | "received" | "gone";
  bytes_done: number;
  reason?: string;
}

export interface Terms { terms: Record<string, unknown>; options: Record<string, unknown[]> }

export interface Proposal {
  proposal_id: string;
  initiator: string;
  parties: string[];
  state: string;
  awaiting: string[];
  round: number;
  last_round: number;
  deadline: number;
  proposal: Terms;
  responses: Record<string, { status: string; reason?: string; modifications?: Terms }>;
  reason: string;
  agreed: { terms: Record<string, unknown> } | null;
}

export interface Delegation {
  delegation_id: string;
  from: string;
  to: string;
  incoming: boolean;
  task: string;
  parameters: unknown;
  deadline: number;
  state: "pending" | "completed" | "failed" | "timed_out";
  result: unknown;
  error: { message: string } | null;
  undelivered?: { message: string } | null;
}

export interface Invited { link: string; qr: string[]; expires_at: number; local_only: boolean }
export interface LinkUse { used_by: { agent_id: string; label: string | null }[]; uses_left: number }
