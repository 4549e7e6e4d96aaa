// Package carry takes one value from a server to a file, and from a file to a server.
package carry

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/dustin/go-humanize"
	"github.com/redis/go-redis/v9"

	"winnow/cmd/winnow/internal/output"
	"winnow/cmd/winnow/internal/progress"
	"winnow/cmd/winnow/internal/remote"
	"winnow/internal/exportfile"
)

var errInterrupted = errors.New("interrupted")

// A Job is one run of winnow export or winnow import.
type Job struct {
	Server  remote.Server
	Key     string
	Path    string
	Replace bool      // an import may overwrite the key
	In      io.Reader // standard input
	Out     io.Writer // for the totals, unless the file goes there
	Notes   io.Writer // for progress
}

// Export writes the key's value, as it is at the start, to the file.
func (j Job) Export(ctx context.Context) error {
	target, err := output.Find(j.Path, j.Out)
	if err != nil {
		return err
	}
	client, err := j.Server.Connect(ctx)
	if err != nil {
		return err
	}
	defer client.Close()
	for try := 1; ; try++ {
		err := j.exportOnce(ctx, client, target)
		mayHaveMoved := err != nil && j.Server.IsCluster() && strings.Contains(err.Error(), "start again")
		if !mayHaveMoved || target.IsStream() || try == remote.ClusterDumpTries {
			return err
		}
	}
}

func (j Job) exportOnce(ctx context.Context, client *redis.Client, target output.Target) error {
	// The first step comes before the file is begun, so that a missing key leaves even a pipe empty.
	iterator, header, err := j.scan(ctx, client, 0)
	if err != nil {
		return err
	}
	counter := &counter{bar: progress.Bytes(j.Notes, j.Key, 0)}
	err = target.Write(func(w io.Writer) error {
		file, err := exportfile.NewWriter(io.MultiWriter(w, counter))
		for chunk := header; err == nil && iterator != 0; {
			err = file.Add(chunk)
			if err == nil {
				iterator, chunk, err = j.scan(ctx, client, iterator)
			}
		}
		if err != nil {
			return err
		}
		return file.Finish()
	})
	counter.bar.Close()
	if err != nil {
		return err
	}
	totals := j.Out
	if target.IsStream() {
		totals = j.Notes
	}
	_, err = fmt.Fprintf(totals, "exported %q as %s\n", j.Key, humanize.Bytes(counter.bytes))
	return err
}

func (j Job) scan(ctx context.Context, client *redis.Client, iterator int64) (next int64, chunk []byte, _ error) {
	reply, err := client.Do(ctx, "SCANDUMP", j.Key, iterator).Slice()
	if redis.HasErrorPrefix(err, "no such key") {
		return 0, nil, fmt.Errorf("%s has no key %q", j.Server, j.Key)
	}
	if err != nil {
		return 0, nil, j.explain(ctx, err)
	}
	if len(reply) == 2 {
		next, isNumber := reply[0].(int64)
		data, isText := reply[1].(string)
		if isNumber && isText {
			return next, []byte(data), nil
		}
	}
	return 0, nil, j.explain(ctx, errors.New("the reply to SCANDUMP is not an iterator and a chunk"))
}

func (j Job) explain(ctx context.Context, err error) error {
	switch {
	case err == nil:
		return nil
	case ctx.Err() != nil:
		return errInterrupted
	case redis.HasErrorPrefix(err, "unknown command"):
		return fmt.Errorf("%s is not winnow, or an earlier release: it lacks SCANDUMP and LOADCHUNK (winnow migrate copies to and from Redis)", j.Server)
	}
	return j.Server.Explain(err)
}

// A counter counts the bytes of a file as they pass.
type counter struct {
	bar   progress.Bar
	bytes uint64
}

func (c *counter) Write(p []byte) (int, error) {
	c.bytes += uint64(len(p))
	return c.bar.Write(p)
}
