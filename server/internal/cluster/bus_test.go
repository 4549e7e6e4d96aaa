package cluster

import (
	"bufio"
	"bytes"
	"testing"
)

// FuzzFrames reads whatever another group might send, and takes its news in.
func FuzzFrames(f *testing.F) {
	news := `{"Group":{"ID":"b","Leader":"b:1","Members":[{"Address":"b:1"}]},` +
		`"Directory":{"Map":[{"First":0,"Last":9,"Epoch":1,"Group":"b"}],"Addresses":{"b":["b:1"]},"Gone":["c"]}}`
	f.Add(append([]byte{frameMessage, byte(len(news)), 0, 0, 0}, news...))
	f.Add([]byte{frameRecords, 0xff, 0xff, 0xff, 0x3f, 1})
	f.Fuzz(func(t *testing.T, input []byte) {
		var r routes
		r.reset("cluster")
		l := &link{in: bufio.NewReader(bytes.NewReader(input))}
		for m, err := l.receive(); err == nil; m, err = l.receive() {
			if m.Directory != nil {
				r.learn("cluster", *m.Directory)
			}
			if m.Group != nil {
				r.sight("cluster", *m.Group)
			}
		}
		known := r.known.Load()
		if !known.Map.Valid() {
			t.Fatalf("the map has become %v", known.Map)
		}
		if cap(l.frame) > 4*len(input)+2<<20 {
			t.Fatalf("%d bytes took %d", len(input), cap(l.frame))
		}
	})
}
