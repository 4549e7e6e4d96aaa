// Package group makes a store one member of a replicated group, with etcd's Raft library.
//
// The leader runs commands on its store as a lone server does. The records that
// they leave are proposed in batches, and replies wait until a majority has them.
// Followers apply committed records and serve no reads. There is no undo: a
// deposed leader whose store holds uncommitted changes loads it again from its files.
//
// The parts, from the outside in:
//
//	Member  lives as long as the process, and decides whether there is a node    member.go, founding.go
//	node    is one run of Raft under one ID                                      node.go, ready.go, membership.go
//	ledger  says how the store stands against the log, and is its Journal        ledger.go, apply.go, snapshot.go
//	Reign   is one term of leading, in which replies wait for their tickets      reign.go
//	link    carries messages to one other member                                 link.go, lane.go, inbound.go, transfer.go
//
// Raft's own guarantees are not enough for a leader that acts before it commits,
// or for a disk that is synced lazily. These rules make up the difference. Each
// is stated again where it is kept, and removing any one of them fails a test.
//
//   - The term rule: a batch is proposed, and a reply released, only in the term in which it ran.
//   - The read rule: a reply waits until every change that it may show is committed,
//     and until the member is known to have led after the command arrived.
//   - The vote rule: a member that has lately heard from a leader, or has just started, votes for nobody.
//   - The transfer rule: a leader that has begun to hand over holds no lease for the rest of its term.
//   - The identity rule: a member that may have lost writes never uses its ID again.
//   - The snapshot rule: a snapshot is published only when all that ran before its end is committed.
package group

import "time"

const (
	// tick is Raft's unit of time. A leader sends a heartbeat in each.
	tick = 100 * time.Millisecond
	// A follower stands for election after between one and two timeouts without a leader.
	electionTicks   = 10
	electionTimeout = electionTicks * tick

	// voteGuard is how long the vote rule holds. A lease is shorter, and the
	// difference allows for clocks that run at different rates.
	voteGuard   = electionTimeout * 8 / 10
	leaseLength = electionTimeout / 2

	// HoldLimit is how long a command waits for a leader before it is refused.
	HoldLimit = 2 * electionTimeout
)

const (
	// maxBatchBytes is the size at which the next transaction begins another entry.
	maxBatchBytes = 512 << 10
	// maxUncommittedBytes is how far writers may run ahead of the majority before they are held back.
	maxUncommittedBytes = 4 << 20
	// maxInflightBytes is how much a follower may have yet to acknowledge.
	maxInflightBytes = 4 << 20
)
