package main

import (
	"maps"
	"slices"

	"github.com/anishathalye/porcupine"
)

// Lists is the whole store. A key that is absent holds the empty list.
type Lists map[uint32][]uint64

// History is what clients did and saw. No element is appended twice in it.
type History struct {
	Txns []Txn
	// Final was read after everything had ended.
	Final Lists
}

// Txn is one operation on the whole store: all its reads, and then all its appends.
type Txn struct {
	Began int64
	// Acknowledged is when its client learnt of the commit, if it did.
	Acknowledged *int64
	// InDoubt says that it may not have committed. Those known to have aborted are left out.
	InDoubt bool
	Reads   []Read
	Appends []Append
}

// Read is what a key held before the transaction wrote it.
type Read struct {
	Key  uint32
	List []uint64
}

// Append adds an element to the end of a key's list.
type Append struct {
	Key     uint32
	Element uint64
}

var model = porcupine.Model{
	Init: func() any { return Lists{} },
	Step: func(state, input, _ any) (bool, any) {
		lists, txn := state.(Lists), input.(Txn)
		for _, read := range txn.Reads {
			if !slices.Equal(lists[read.Key], read.List) {
				return false, nil
			}
		}
		lists = maps.Clone(lists)
		for _, write := range txn.Appends {
			lists[write.Key] = append(slices.Clip(lists[write.Key]), write.Element)
		}
		return true, lists
	},
	Equal: func(a, b any) bool { return maps.EqualFunc(a.(Lists), b.(Lists), slices.Equal) },
}

// operations gives the transactions that took effect, and last a read of every key.
func (history History) operations() []porcupine.Operation {
	var end int64
	var final Txn
	keys := maps.Clone(history.Final)
	for _, txn := range history.Txns {
		end = max(end, txn.Began)
		if txn.Acknowledged != nil {
			end = max(end, *txn.Acknowledged)
		}
		for _, write := range txn.Appends {
			keys[write.Key] = history.Final[write.Key]
		}
	}
	for key, list := range keys {
		final.Reads = append(final.Reads, Read{key, list})
	}

	operations := []porcupine.Operation{{Input: final, Call: end + 2, Return: end + 3}}
	for _, txn := range history.Txns {
		// Lists only grow, so one in doubt took effect if and only if the final read shows it.
		if txn.InDoubt && !slices.ContainsFunc(txn.Appends, history.Final.holds) {
			continue
		}
		operation := porcupine.Operation{Input: txn, Call: txn.Began, Return: end + 1}
		if txn.Acknowledged != nil {
			operation.Return = *txn.Acknowledged
		}
		operations = append(operations, operation)
	}
	return operations
}

func (lists Lists) holds(write Append) bool {
	return slices.Contains(lists[write.Key], write.Element)
}
