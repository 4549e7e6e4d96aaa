package backup

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/redis/go-redis/v9"

	"winnow/cmd/winnow/internal/progress"
	"winnow/cmd/winnow/internal/remote"
	"winnow/internal/datafile"
	"winnow/internal/vfs"
)

const (
	// saveTimeout is for the snapshot to be taken, after any that is running.
	saveTimeout = 6 * time.Hour
	// replyTimeout is for any other reply.
	replyTimeout = 2 * time.Minute
	// partsAtOnce are asked for together, so that a distant server is kept busy.
	partsAtOnce = 8
)

// Totals describe a backup.
type Totals struct{ Keys, Bytes uint64 }

// Group backs up a lone server, or a group through any of its members, into an empty directory.
// The backup has every write that was acknowledged before the call. After a failure the directory is empty again.
func Group(ctx context.Context, server remote.Server, path string, notes io.Writer) (totals Totals, err error) {
	dir, err := vfs.Make(path)
	if err != nil {
		return totals, err
	}
	defer dir.Close()
	const temporary = datafile.SnapshotName + datafile.TempSuffix
	file, err := dir.Create(temporary)
	if err != nil {
		return totals, err
	}
	totals.Bytes, err = fetch(ctx, server, file, notes)
	if err == nil {
		err = file.Sync()
	}
	err = errors.Join(err, file.Close())
	if err == nil {
		totals.Keys, err = datafile.VerifySnapshot(dir, temporary)
	}
	if damage := datafile.AsDamage(err); damage != nil {
		damage.Path = "the snapshot that came from " + server.String() // The file is about to go.
	}
	if err == nil {
		err = datafile.Publish(dir, datafile.SnapshotName)
	}
	if err != nil {
		_ = dir.Remove(temporary) // The first error says more.
	}
	return totals, err
}

func fetch(ctx context.Context, server remote.Server, file io.Writer, notes io.Writer) (size uint64, _ error) {
	client := server.Client()
	defer client.Close()
	stop := context.AfterFunc(ctx, func() { _ = client.Close() }) // Nothing else ends the wait for a reply.
	defer stop()
	conn := client.WithTimeout(saveTimeout).Conn() // The snapshot is open on one connection only.
	defer conn.Close()

	size, err := open(ctx, conn)
	if redis.HasErrorPrefix(err, "unknown command") {
		return 0, fmt.Errorf("%s is not winnow, or an earlier release: it lacks SNAPSHOT", server)
	}
	if err != nil {
		return 0, server.Explain(err)
	}
	bar := progress.Bytes(notes, "fetching", int64(size))
	defer bar.Close()
	for ended := false; !ended; {
		var parts [][]byte
		parts, ended, err = read(ctx, conn)
		if err != nil {
			return 0, server.Explain(err)
		}
		for _, part := range parts {
			if _, err := io.MultiWriter(file, bar).Write(part); err != nil {
				return 0, err
			}
		}
	}
	return size, nil
}

func open(ctx context.Context, conn *redis.Conn) (size uint64, _ error) {
	soon, cancel := context.WithTimeout(ctx, replyTimeout)
	defer cancel()
	mark, err := conn.Do(soon, "SNAPSHOT", "MARK").Int64()
	if err != nil {
		return 0, err
	}
	return conn.Do(ctx, "SNAPSHOT", "OPEN", mark).Uint64()
}

// read ignores the refusals of the requests that come after the end.
func read(ctx context.Context, conn *redis.Conn) (parts [][]byte, ended bool, _ error) {
	soon, cancel := context.WithTimeout(ctx, replyTimeout)
	defer cancel()
	pipeline := conn.Pipeline()
	var replies [partsAtOnce]*redis.StringCmd
	for i := range replies {
		replies[i] = redis.NewStringCmd(soon, "SNAPSHOT", "READ")
		_ = pipeline.Process(soon, replies[i]) // This only queues it.
	}
	_, _ = pipeline.Exec(soon) // Each reply has its own error.
	for _, reply := range replies {
		part, err := reply.Bytes()
		if err != nil || len(part) == 0 {
			return parts, true, err
		}
		parts = append(parts, part)
	}
	return parts, false, nil
}
